"""The quantum levels of a diatomic in a field. With its centre of mass C, its bond r and the masses
M and mu,

    H = (P - kappa B x r)^2 / 2M + (p - alpha B x r / 2)^2 / 2 mu + E(r),      [P_x, P_y] = i q B

Known values are solved in NumPy, with no wait for a compiler, and traced ones by the same code in
JAX.
"""
