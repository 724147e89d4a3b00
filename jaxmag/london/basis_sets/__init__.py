"""Gaussian basis sets, from what the user gives to the arrays that the kernels read.

Read in this order:

- `catalogue`: a `BasisSet` from a name of basis-set-exchange, a file, or a dict by element.
- `files`: the readers of NWChem's and Gaussian's formats.
- `auxiliary`: the choice of the auxiliary basis for density fitting.
- `harmonics`: real solid harmonics in terms of Cartesian monomials.
- `gaussians`: a `Basis`, which is a basis set placed on a molecule's atoms and normalised.
"""
