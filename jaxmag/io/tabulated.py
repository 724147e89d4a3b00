"""The entries of a surface file that holds a tabulation, finished or not."""

from collections.abc import Mapping

import numpy as np

from jaxmag.checks import as_particles, as_real, as_scalar
from jaxmag.chemistry.elements import atoms
from jaxmag.io.spin import read_spin
from jaxmag.models.tables.interface import Samples
from jaxmag.models.tables.spatial_diatomic import angle_grid
from jaxmag.models.tables.spline import MIN_POINTS

PLAN = ("masses", "charges", "field", "bond_lengths", "angles")
_RESULTS = {"energies": (), "forces": (2, 3), "curvatures": (6, 6)}


def sample_entries(samples: Samples) -> dict[str, object]:
    arrays = {name: np.asarray(vars(samples)[name]).tolist() for name in (*PLAN, *_RESULTS)}
    dipoles = None if samples.dipoles is None else np.asarray(samples.dipoles).tolist()
    names = {"method": samples.method, "symbols": samples.symbols}
    spin = {"multiplicity": samples.multiplicity, "spin_projection": samples.spin_projection}
    return names | arrays | {"dipoles": dipoles, "total_charge": samples.total_charge} | spin


def _array(content: Mapping, name: str) -> np.ndarray:
    return np.asarray(as_real(name, content[name]))


def read_samples(content: Mapping) -> Samples:
    """Version 1 has no dipoles, and versions 1 and 2 have the spin in the method's words alone."""
    plan = {name: _array(content, name) for name in PLAN}
    results = {name: _array(content, name).reshape(-1, *shape) for name, shape in _RESULTS.items()}
    total_charge = 0.0
    if content["version"] > 1 and content["dipoles"] is not None:
        results["dipoles"] = _array(content, "dipoles").reshape(-1, 3)
        total_charge = float(as_scalar("total_charge", content["total_charge"]))
    d, angles, counts = plan["bond_lengths"], plan["angles"], set(map(len, results.values()))
    if (
        as_particles(plan["masses"], plan["charges"])[0].shape != (2,)
        or plan["field"].shape
        or plan["field"] <= 0
    ):
        raise ValueError("a surface has two atoms and one positive field")
    if d.ndim != 1 or len(d) < MIN_POINTS or (np.diff(d, prepend=0.0) <= 0.0).any():
        raise ValueError(f"bond_lengths must be at least {MIN_POINTS} positive, increasing numbers")
    if angles.ndim != 1 or not np.allclose(
        angles, angle_grid(len(angles)) if len(angles) > 1 else np.pi / 2
    ):
        raise ValueError("the angles are not those of a tabulation")
    if len(counts) > 1 or counts.pop() > len(d) * len(angles):
        raise ValueError(
            "the numbers of energies, forces, curvatures and dipoles do not match the grid"
        )
    symbols = content["symbols"] and tuple(one.symbol for one in atoms(content["symbols"]))
    multiplicity, spin = read_spin(content)
    return Samples(
        str(content["method"]),
        symbols,
        **plan,
        **results,
        total_charge=total_charge,
        multiplicity=multiplicity,
        spin_projection=spin,
    )
