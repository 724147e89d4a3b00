"""Rotational g factors from the Berry curvature, in Hartree-Fock, at the geometries that the manual
names.
"""

from common import jm, np

A = jm.units.angstrom
WATER = [[0, 0, -0.0879638], [0, 1.4225656, 0.9797336], [0, -1.4225656, 0.9797336]]
CASES = {
    "HF": (
        "H F",
        [[0, 0, 0], [0, 0, 0.917 * A]],
        ("cc-pVDZ", "aug-cc-pVTZ"),
        np.array([1.008, 18.998403]) * jm.units.amu,
    ),
    "H2O": ("O H H", WATER, ("6-311++G**",), None),
    "CO": ("C O", [[0, 0, 0], [0, 0, 1.128 * A]], ("aug-cc-pVDZ",), None),
    "OCS": ("O C S", np.outer([-1.156 * A, 0.0, 1.561 * A], [0, 0, 1]), ("cc-pVDZ",), None),
    "NH3": ("N H H H", jm.read_geometry("NH3").positions, ("aug-cc-pVDZ",), None),
}
for name, (symbols, positions, bases, masses) in CASES.items():
    for basis in bases:
        g = jm.rotational_g(jm.HartreeFock(symbols, basis, masses=masses), positions)
        print(f"{name}/{basis}: {np.round(g.diagonal(), 6) + 0.0}", flush=True)
