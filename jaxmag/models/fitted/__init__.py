"""A molecule of 2 to 8 atoms at every field in a range, as permutationally invariant polynomials.

This room evaluates a fitted surface, and `jaxmag.fitting` finds its coefficients. The energy is a
polynomial of rotational invariants. The Berry connection and the dipole are sums of such
polynomials times covariant vectors. Read the files in this order:

    surface.py      `FittedSurface`: the equations, and the model that a run calls
    pairs.py        the pairs of atoms, and how a permutation of the atoms reorders them
    variables.py    the variables of the polynomials, and `VariableLayout`, which knows their order
    invariants.py   those variables for one geometry and field, scaled, with their gradients
    covariants.py   the vectors of the connection and of the dipole
    polynomial.py   dense polynomials, with all terms up to a degree: for 2 to 4 atoms
    sparse.py       sparse polynomials, which list their terms: for 5 to 8 atoms
    few_body.py     `FewBodySurface`: what else differs for 5 to 8 atoms
    region.py       the shapes at which a surface holds

A "shape" is a geometry apart from its place and orientation, and so a set of distances.
"""
