"""The rotation and vibration of a molecule in a field, by quantum mechanics.

A diatomic has the bond r, the total and reduced masses M and mu, the charge q, and the momentum P
of its centre of mass. Its Hamiltonian is

    H = (P - kappa B x r)^2 / 2M + (p - alpha B x r / 2)^2 / 2 mu + E(r),      [P_x, P_y] = i q B

where E, kappa and alpha depend on the length of the bond and on its angle to the field. It is
solved in three stages, of which only the first knows what a bond is:

1. `hamiltonian`: the states of the molecule at rest (P = 0) for each projection M, in a basis of
   `radial` functions times the spherical harmonics of `angular`. They are handed on as the records
   of `rest_states`.
2. `centre_of_mass`: the coupling of those states to P, which is the motional Stark effect.
3. `transitions`: the lines, with the populations of `partition` and the weights of `spins`.

`levels` and `lines` hold the public functions. They state a `problem`, which is checked by
`electronic_state`, and `selection` says which levels are wanted. `sampling` alone asks the model.
`reach` finds the bond lengths that the wave functions need, and `solving` enlarges the basis until
the levels stay, or refuses them with `advice`. `field_free` gives the levels without a field, and
`thermal` what a temperature asks for.

`refine` corrects a curve to the lines of `measured`, by the steps of `curve_fit`, each of which is
a `regression`. `bond_range` finds the bond lengths over which to fit a slow model.

Each formula is written once. Known values pass through it in NumPy, with no wait for a compiler,
and traced ones in JAX. All that differs between the two is in `arrays`.
"""
