"""The error of density fitting against the exact integrals, from 0 to 1 B0 in an oblique field."""

import common  # noqa: F401  (it turns 64-bit mode on)
import numpy as np

import jaxmag as jm

DIRECTION = np.array([2.0, -3.0, 6.0]) / 7.0

print(
    "molecule  method       auxiliary basis       field   energy   forces  curvature   dipole "
    "(largest errors)"
)
for name, kind, auxiliary in (
    ("H2O", jm.HartreeFock, True),
    ("H2O", jm.HartreeFock, "cc-pVQZ-JKFIT"),
    ("H2O", jm.MP2, True),
    ("C2H4", jm.HartreeFock, True),
):
    geometry = jm.read_geometry(name)
    exact, fitted = (
        kind(geometry.symbols, "cc-pVDZ", density_fitting=x) for x in (False, auxiliary)
    )
    for strength in (0.0, 0.1, 0.3, 1.0):
        one = exact.evaluate(geometry.positions, strength * DIRECTION)
        # the same electronic state
        other = fitted.evaluate_from(geometry.positions, strength * DIRECTION, one)
        pairs = [(x.energy, x.forces, x.curvature, x.dipole) for x in (one, other)]
        errors = "".join(f"{np.abs(a - b).max():10.1e}" for a, b in zip(*pairs, strict=True))
        print(f"{name:9} {kind.__name__:12} {fitted.density_fitting:21} {strength:4.1f}{errors}")
