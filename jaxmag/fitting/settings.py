"""The arguments of `fit_surface`, checked."""

import jax
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import Numbers, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_count, as_flag, as_key, as_positions, as_real, as_scalar, is_traced
from jaxmag.fitting import rules
from jaxmag.fitting.records import FitSettings
from jaxmag.fitting.survey import refuse_periodic
from jaxmag.models.fitted.invariants import distances
from jaxmag.models.input_mistakes import warn_of_angstrom
from jaxmag.models.interface import AbstractModel, ChargeAndSpin, charge_and_spin

_FEWEST_ROUNDS = 14  # `max_points` must pay for this many rounds of scouts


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
    if is_traced((model, positions, fields, key, max_energy)):
        raise TypeError(
            "fit_surface cannot be transformed: fit first, and then use the surface under jit or grad"
        )
    if not 2 <= (atoms := len(model.masses)) <= rules.MOST_ATOMS:
        raise ValueError(
            f"a surface has 2 to {rules.MOST_ATOMS} atoms, but the model has {atoms}. For its lines use mode_scan "
            "(jaxmag modes), and for its motion run it on the fly"
        )
    refuse_periodic(model)
    if model.in_plane:
        raise ValueError(
            "a fit turns the field in every direction, but this model holds in a plane only"
        )
    if positions is None and (positions := model.geometry) is None:
        raise ValueError("this model has no geometry of its own: pass positions near its minimum")
    start = np.array(as_positions(positions, atoms))
    if distances(start).min() < 0.01:
        raise ValueError(
            "two atoms are on top of each other: pass positions near the minimum, in bohr"
        )
    if (ends := as_real("fields", fields)).shape != (2,) or not 0.0 <= ends[0] < ends[1]:
        raise ValueError(
            f"fields must be two strengths (low, high) with 0 <= low < high, such as (0, 0.2), got {fields!r:.60}"
        )
    if (height := float(as_scalar("max_energy", max_energy))) <= 0.0:
        raise ValueError(f"max_energy must be positive, in hartree, got {height:g}")
    limits = None if bond_lengths is None else _bond_lengths(bond_lengths, start, height)
    seed = tuple(jax.random.bits(as_key(key), (4,), np.uint32).tolist())
    most = (
        rules.default_points(atoms)
        if max_points is None
        else as_count("max_points", max_points, minimum=_FEWEST_ROUNDS * rules.scouts(atoms))
    )
    symbols = None if model.symbols is None else tuple(model.symbols)
    masses, charges = np.asarray(model.masses, float), np.asarray(model.charges, float)
    strengths = float(ends[0]), float(ends[1])
    warn_of_angstrom(model, start, np.array(strengths[0]))
    settings = strengths, height, seed, as_flag("dboc", dboc), most
    spin = (charge_and_spin(model) or ChargeAndSpin(0))[1:]
    return FitSettings(model.describe(), symbols, masses, charges, start, *settings, *spin, limits)


def _bond_lengths(given: Numbers, start: np.ndarray, max_energy: float) -> tuple[float, float]:
    if len(start) != 2 or max_energy != rules.MAX_ENERGY:
        raise ValueError(
            "bond_lengths is for two atoms, and takes the place of max_energy: leave one of them out"
        )
    ends, bond = as_real("bond_lengths", given), distances(start)[0]
    if ends.shape != (2,) or not 0.0 < ends[0] < bond < ends[1]:
        raise ValueError(
            f"bond_lengths must be (low, high) in bohr, around the bond of {bond:.3g} at the start, got {given!r:.60}"
        )
    return float(ends[0]), float(ends[1])
