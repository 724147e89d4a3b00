"""Hartree-Fock with London orbitals: basis sets, integrals, the SCF and its response. It knows nothing of dynamics.

The one-electron Hamiltonian is (p + A)^2/2 + V with A = B x r/2, and a function on R carries exp(-i A(R).r).
Two-electron integrals are (mu nu|lambda sigma), with mu and lambda conjugated.
"""
