"""Electron correlation.

- `mp2`: second-order Moller-Plesset theory on a Hartree-Fock reference, with its Z-vector gradient.
- `fci`: full configuration interaction for two electrons, which needs no SCF.
"""
