"""Sampling a model, and fitting a fast one to the samples.

Whoever calls hands in the writer of checkpoints.
"""
