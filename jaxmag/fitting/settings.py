"""The arguments of `fit_surface`, checked."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Numbers, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_count, as_flag, as_key, as_positions, as_real, as_scalar, is_traced
from jaxmag.fitting import rules
from jaxmag.fitting.records import FitSettings
from jaxmag.fitting.survey import refuse_periodic
from jaxmag.models.fitted.pairs import distances
from jaxmag.models.input_mistakes import warn_of_angstrom
from jaxmag.models.interface import AbstractModel, ChargeAndSpin, charge_and_spin

_MIN_ROUNDS = 14  # tuned: `max_points` must pay for this many rounds of exploration
_COINCIDENT = 0.01  # bohr: atoms that are nearer are on top of each other


def checked_settings(
    model: AbstractModel,
    positions: PositionsLike | None,
    fields: Numbers,
    key: Unchecked[Array],
    max_energy: ScalarLike,
    dboc: Unchecked[bool],
    max_points: Unchecked[int | None],
    bond_lengths: Numbers | None = None,
) -> FitSettings:
    """The settings of a fit, or an error that says which argument is wrong."""
    if is_traced((model, positions, fields, key, max_energy)):
        raise TypeError(
            "fit_surface cannot be transformed: fit first, and then use the surface under jit or "
            "grad"
        )
    _refuse_unsuitable(model)
    start = _checked_start(model, positions)
    strengths = _checked_strengths(fields)
    energy_limit = float(as_scalar("max_energy", max_energy))
    if energy_limit <= 0.0:
        raise ValueError(f"max_energy must be positive, in hartree, got {energy_limit:g}")
    bond_range = _checked_bond_lengths(bond_lengths, start, energy_limit)
    seed = tuple(jax.random.bits(as_key(key), (4,), np.uint32).tolist())
    point_limit = _checked_max_points(max_points, len(start))
    warn_of_angstrom(model, start, np.array(strengths[0]))

    stated = charge_and_spin(model) or ChargeAndSpin(0)
    return FitSettings(
        method=model.describe(),
        symbols=None if model.symbols is None else tuple(model.symbols),
        masses=np.asarray(model.masses, float),
        charges=np.asarray(model.charges, float),
        start=start,
        fields=strengths,
        max_energy=energy_limit,
        seed=seed,
        dboc=as_flag("dboc", dboc),
        max_points=point_limit,
        multiplicity=stated.multiplicity,
        spin_projection=stated.spin_projection,
        bond_lengths=bond_range,
    )


def _refuse_unsuitable(model: AbstractModel) -> None:
    n_atoms = len(model.masses)
    if not 2 <= n_atoms <= rules.MAX_ATOMS:
        raise ValueError(
            f"a surface has 2 to {rules.MAX_ATOMS} atoms, but the model has {n_atoms}. For its "
            "lines use mode_scan (jaxmag modes), and for its motion run it on the fly"
        )
    refuse_periodic(model)
    if model.in_plane:
        raise ValueError(
            "a fit turns the field in every direction, but this model holds in a plane only"
        )


def _checked_start(
    model: AbstractModel, positions: PositionsLike | None
) -> Float[np.ndarray, "atoms 3"]:
    if positions is None:
        positions = model.geometry
    if positions is None:
        raise ValueError("this model has no geometry of its own: pass positions near its minimum")
    start = np.array(as_positions(positions, len(model.masses)))
    if distances(start).min() < _COINCIDENT:
        raise ValueError(
            "two atoms are on top of each other: pass positions near the minimum, in bohr"
        )
    return start


def _checked_strengths(fields: Numbers) -> tuple[float, float]:
    ends = as_real("fields", fields)
    if ends.shape != (2,) or not 0.0 <= ends[0] < ends[1]:
        raise ValueError(
            "fields must be two strengths (low, high) with 0 <= low < high, such as (0, 0.2), "
            f"got {fields!r:.60}"
        )
    return float(ends[0]), float(ends[1])


def _checked_max_points(max_points: Unchecked[int | None], n_atoms: int) -> int:
    if max_points is None:
        return rules.default_max_points(n_atoms)
    fewest = _MIN_ROUNDS * rules.exploration_points(n_atoms)
    return as_count("max_points", max_points, minimum=fewest)


def _checked_bond_lengths(
    bond_lengths: Numbers | None, start: np.ndarray, max_energy: float
) -> tuple[float, float] | None:
    if bond_lengths is None:
        return None
    if len(start) != 2 or max_energy != rules.DEFAULT_MAX_ENERGY:
        raise ValueError(
            "bond_lengths is for two atoms, and takes the place of max_energy: leave one of them "
            "out"
        )
    ends = as_real("bond_lengths", bond_lengths)
    (bond,) = distances(start)
    if ends.shape != (2,) or not 0.0 < ends[0] < bond < ends[1]:
        raise ValueError(
            f"bond_lengths must be (low, high) in bohr, around the bond of {bond:.3g} at the "
            f"start, got {bond_lengths!r:.60}"
        )
    return float(ends[0]), float(ends[1])
