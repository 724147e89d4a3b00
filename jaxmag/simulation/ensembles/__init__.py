"""Starts from the classical Boltzmann distribution, by Markov chain Monte Carlo.

Read the files in this order:

- `moves.py`: the Metropolis moves of one chain.
- `chains.py`: many chains at one field, their step size, and the test of their convergence.
- `ensemble.py`: the public call, with its checks and warnings.
"""
