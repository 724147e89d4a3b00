"""The loops over Gaussians that Numba compiles, with every table and record that they read.

The kernels take angular momenta as numbers, so one compilation serves every molecule. It is kept on
disk under a digest of this folder. So a kernel must not read a constant, a record or a function
from any other part of jaxmag: it would go stale unnoticed when that part changes.

Read in this order:

- `compiled`: the decorators, and the cache.
- `records`: shells and charge distributions, as flat arrays.
- `indices`: the order of Cartesian and of Hermite Gaussians.
- `expansion`: the E coefficients of McMurchie and Davidson, for products of London orbitals.
- `boys`: the Boys function of a complex argument.
- `hermite`: their R integrals, from which all Coulomb integrals follow.
- `operators`: matrix elements of the one-electron operators other than the nuclear attraction.
- `contractions`: loops over exact two-electron integrals.

`records` and `indices` need no Numba, and are all that `import jaxmag` loads from here.
"""
