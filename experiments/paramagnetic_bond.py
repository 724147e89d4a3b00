"""Triplet H2 at 1 B0: bound when perpendicular to the field, and not when parallel."""

import numpy as np
from common import output_folder, panels

import jaxmag as jm

out = output_folder(__doc__)
figure, ax = panels(1, 1)
engine = jm.HartreeFock(["H", "H"], "aug-cc-pVTZ", spin_projection=-1, uncontracted=True)
lengths = np.geomspace(8.0, 1.7, 40)


def curve(direction):
    """Inwards from separate atoms, on the state that they form."""
    results = [engine.evaluate([np.zeros(3), 30.0 * direction], 1.0)]
    results.append(engine.evaluate([np.zeros(3), lengths[0] * direction], 1.0))
    for length in lengths[1:]:
        results.append(engine.evaluate_from([np.zeros(3), length * direction], 1.0, results[-1]))
    return (
        np.array([result.energy - results[0].energy for result in results[1:]])
        / jm.units.kJ_per_mol
    )


for name, direction in (("perpendicular", np.eye(3)[0]), ("parallel", np.eye(3)[2])):
    energies = curve(direction)
    ax.plot(lengths, energies, label=name)
    print(f"{name}: lowest {energies.min():.2f} kJ/mol")
bond = np.diff(jm.optimize_geometry(engine, [[0, 0, 0], [2.6, 0, 0.9]], field=1.0), axis=0)[0]
length = np.linalg.norm(bond)
print(
    f"relaxed from a tilted start: {length:.3f} bohr at "
    f"{np.degrees(np.arccos(bond[2] / length)):.1f} degrees"
)
ax.axhline(0.0, color="0.7", linewidth=0.5)
ax.set(
    xlabel="Bond length (bohr)",
    ylabel="Energy above two atoms (kJ/mol)",
    ylim=(-15, 40),
    title="Triplet H$_2$ at 1 $B_0$",
)
ax.legend()
figure.savefig(out / "paramagnetic_bond.png")
