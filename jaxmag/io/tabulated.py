"""The entries of a surface file that holds a tabulation, finished or not.

They are the fields of `Samples`, under the same names.
"""

from collections.abc import Mapping

import numpy as np

from jaxmag.checks import as_particles, as_real, as_scalar
from jaxmag.chemistry.elements import atoms
from jaxmag.io.spin import read_spin
from jaxmag.models.tables.interface import Samples
from jaxmag.models.tables.spatial_diatomic import angle_grid
from jaxmag.models.tables.spline import MIN_POINTS

# The arrays that are fixed before the first point is computed.
PLAN = ("masses", "charges", "field", "bond_lengths", "angles")
# The arrays that grow with each point, and their shapes for one.
_RESULT_SHAPES = {"energies": (), "forces": (2, 3), "curvatures": (6, 6)}


def sample_entries(samples: Samples) -> dict[str, object]:
    entries: dict[str, object] = {"method": samples.method, "symbols": samples.symbols}
    for name in (*PLAN, *_RESULT_SHAPES, "dipoles"):
        array = vars(samples)[name]
        entries[name] = None if array is None else np.asarray(array).tolist()
    entries["total_charge"] = samples.total_charge
    entries["multiplicity"] = samples.multiplicity
    entries["spin_projection"] = samples.spin_projection
    return entries


def _array(content: Mapping, name: str) -> np.ndarray:
    return np.asarray(as_real(name, content[name]))


def read_samples(content: Mapping) -> Samples:
    """The samples in a file, checked.

    Version 1 has no dipoles, and versions 1 and 2 have the spin in the method's words alone.
    """
    plan = {name: _array(content, name) for name in PLAN}
    results = {}
    for name, shape in _RESULT_SHAPES.items():
        results[name] = _array(content, name).reshape(-1, *shape)
    total_charge = 0.0
    if content["version"] > 1 and content["dipoles"] is not None:
        results["dipoles"] = _array(content, "dipoles").reshape(-1, 3)
        total_charge = float(as_scalar("total_charge", content["total_charge"]))

    _check_plan(plan)
    n_planned = len(plan["bond_lengths"]) * len(plan["angles"])
    n_done = len(results["energies"])
    if n_done > n_planned or any(len(result) != n_done for result in results.values()):
        raise ValueError(
            "the numbers of energies, forces, curvatures and dipoles do not match the grid"
        )

    symbols = content["symbols"]
    if symbols:
        symbols = tuple(atom.symbol for atom in atoms(symbols))
    multiplicity, spin_projection = read_spin(content)
    return Samples(
        method=str(content["method"]),
        symbols=symbols,
        **plan,
        **results,
        total_charge=total_charge,
        multiplicity=multiplicity,
        spin_projection=spin_projection,
    )


def _check_plan(plan: Mapping[str, np.ndarray]) -> None:
    masses, _ = as_particles(plan["masses"], plan["charges"])
    field = plan["field"]
    if masses.shape != (2,) or field.ndim != 0 or field <= 0:
        raise ValueError("a surface has two atoms and one positive field")

    lengths = plan["bond_lengths"]
    is_list = lengths.ndim == 1 and len(lengths) >= MIN_POINTS
    if not is_list or (np.diff(lengths, prepend=0.0) <= 0.0).any():
        raise ValueError(f"bond_lengths must be at least {MIN_POINTS} positive, increasing numbers")

    angles = plan["angles"]
    expected = angle_grid(angles.size) if angles.size > 1 else np.pi / 2
    if angles.ndim != 1 or not np.allclose(angles, expected):
        raise ValueError("the angles are not those of a tabulation")
