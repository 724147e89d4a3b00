"""Minima, Hessians, normal modes and their infrared lines in a field."""
