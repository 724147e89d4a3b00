"""Electronic structure with London orbitals: basis sets, integrals, Hartree-Fock and its response,
then correlation.

It runs on the host, in NumPy and Numba, and knows nothing of JAX or of dynamics. docs/engine.md is
the map.

The one-electron Hamiltonian is (p + A)^2/2 + V with A = B x r/2, and a function on R carries exp(-i
A(R).r). Two-electron integrals are (mu nu|lambda sigma), with mu and lambda conjugated.
"""
