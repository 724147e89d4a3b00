"""Integrals over London orbitals and their derivatives, by the McMurchie-Davidson scheme.

Read in this order:

- `one_electron`: overlap, kinetic energy and moments.
- `distributions`: screened products of orbitals, fitting functions and nuclei, in one format.
- `coulomb`: the Coulomb integrals between any two lists of those, in batches.
- `system`: a molecule at one geometry, with its core Hamiltonian and its orthogonalizer.
- `repulsion`: what the methods ask of the two-electron integrals.
- `exact`, `density_fitting`: the two ways to give that.
- `rounding`: the check that a strong field has not cost too many digits.
"""
