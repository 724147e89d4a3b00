"""Complex RHF and UHF: the self-consistent field (SCF), and the derivatives of its solution.

Read in this order:

- `hartree_fock`: one calculation from start to end.
- `determinant`: the energy, the canonical orbitals and the orbital gradient.
- `orbital_hessian`: the matrix of the stability analysis, Newton steps, CPHF and the Z-vector.
- `diis`, `newton`: the two iterations.
- `solver`: which of them runs when, from a cold start or from an earlier solution.
- `guess`, `alignment`: the orbitals that an earlier solution predicts.
- `response`: the analytic gradient, CPHF, and the tensor behind the Berry curvature and the DBOC.
"""
