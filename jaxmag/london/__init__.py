"""Electronic structure with London orbitals, also called gauge-including atomic orbitals (GIAOs).

The engine runs on the host, in NumPy and Numba, and knows nothing of JAX or of dynamics. The
one-electron Hamiltonian is (p + A)^2 / 2 + V with A = B x r / 2, and a function on the centre R
carries the phase exp(-i A(R).r). Two-electron integrals are (mu nu|lambda sigma), with mu and
lambda conjugated. Everything is complex, and in atomic units.

Start with `calculation` and `methods`, which say what is asked and answered. The parts are listed
from the bottom up, and each imports only those before it:

- `arrays`, `threads`: the real form of a Hermitian matrix, and the use of several cores.
- `kernels`: the compiled loops of the McMurchie-Davidson scheme.
- `basis_sets`: from a name or a file to shells.
- `molecule`, `calculation`: the input, the answer and the failures.
- `integrals`: one- and two-electron integrals, exact or density-fitted, and their derivatives.
- `observables`: from densities and electronic gradients to forces, dipoles and momenta.
- `scf`: RHF and UHF, with gradients, CPHF, the Berry curvature and the DBOC.
- `correlation`: MP2 with its Z-vector, and FCI for two electrons.
- `methods`: the methods that the ab initio models call.

Names follow PySCF where they can: `n_ao`, `n_occ`, `mo_coeff`, `mo_energy`, `hcore`, `veff`, `eri`.
The indices i, j, k are occupied orbitals, a and b virtual ones, and mu, nu, lambda, sigma are AOs.

- A list "for each spin" has one entry for RHF. For UHF it has one for each spin that has electrons.
- A "perturbation" is one of the 3N nuclear coordinates. The three components of the field follow
  them where its gradient is wanted.
- A "derivative" axis belongs to one basis function: the three coordinates of its centre, and
  perhaps the three components of the field.
"""
