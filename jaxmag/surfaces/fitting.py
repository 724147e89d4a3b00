"""The course of a fit: survey, scout for the edge of the shapes, fill them with points, fit, and judge."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import Numbers, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_count, as_flag, as_key, as_positions, as_real, as_scalar, is_traced
from jaxmag.models.fitted.invariants import distances
from jaxmag.models.fitted.surface import FittedSurface, Points
from jaxmag.models.interface import AbstractModel, ChargeAndSpin, charge_and_spin
from jaxmag.models.probe import Point, Probe
from jaxmag.models.slips import warn_of_angstrom
from jaxmag.simulation.progress import counter
from jaxmag.surfaces import exploration
from jaxmag.surfaces.assembly import assemble, good_enough, settled
from jaxmag.surfaces.checkpoints import Writer, checkpoints
from jaxmag.surfaces.records import Campaign, Planned, Request
from jaxmag.surfaces.sampling import compute_planned
from jaxmag.surfaces.survey import first_point, refuse_fragments, refuse_periodic, survey

_MAX_POINTS = {2: 400, 3: 600, 4: 2000}
_SCOUTS = {2: 6, 3: 12, 4: 30}  # points in a round that looks for the edge
_MAX_ROUNDS = 14
_ENCLOSED = 0.15  # the walkers stay within this fraction of the width of the known shapes
_HELD_OUT, _AT_THE_EDGE = 0.14, 0.12  # shares of a round that fills
_WALKERS = 700
MAX_ENERGY = 0.02
_WELL = 0.1  # hartree: over a range of bond lengths, the fit cares most for those below about half of this


def make_request(
    model: AbstractModel,
    positions: PositionsLike | None,
    fields: Numbers,
    key: Unchecked[Array],
    max_energy: ScalarLike,
    dboc: Unchecked[bool],
    max_points: Unchecked[int | None],
    bond_lengths: Numbers | None = None,
) -> Request:
    """The arguments of `fit_surface`, checked."""
    if is_traced((model, positions, fields, key, max_energy)):
        raise TypeError("fit_surface cannot be transformed: fit first, and then use the surface under jit or grad")
    if (atoms := len(model.masses)) not in _MAX_POINTS:
        raise ValueError(f"a surface has 2 to 4 atoms, but the model has {atoms}: run it on the fly")
    refuse_periodic(model)
    if model.in_plane:
        raise ValueError("a fit turns the field in every direction, but this model holds in a plane only")
    if positions is None and (positions := model.geometry) is None:
        raise ValueError("this model has no geometry of its own: pass positions near its minimum")
    start = np.array(as_positions(positions, atoms))
    if distances(start).min() < 0.01:
        raise ValueError("two atoms are on top of each other: pass positions near the minimum, in bohr")
    if (ends := as_real("fields", fields)).shape != (2,) or not 0.0 <= ends[0] < ends[1]:
        raise ValueError(
            f"fields must be two strengths (low, high) with 0 <= low < high, such as (0, 0.2), got {fields!r:.60}"
        )
    if (height := float(as_scalar("max_energy", max_energy))) <= 0.0:
        raise ValueError(f"max_energy must be positive, in hartree, got {height:g}")
    if (limits := None if bond_lengths is None else _bond_lengths(bond_lengths, start, height)) is not None:
        height = _WELL
    seed = tuple(jax.random.bits(as_key(key), (4,), np.uint32).tolist())
    most = _MAX_POINTS[atoms] if max_points is None else as_count("max_points", max_points, minimum=14 * _SCOUTS[atoms])
    symbols = None if model.symbols is None else tuple(model.symbols)
    masses, charges = np.asarray(model.masses, float), np.asarray(model.charges, float)
    strengths = float(ends[0]), float(ends[1])
    warn_of_angstrom(model, start, np.array(strengths[0]))
    settings = strengths, height, seed, as_flag("dboc", dboc), most
    spin = (charge_and_spin(model) or ChargeAndSpin(0))[1:]
    return Request(model.describe(), symbols, masses, charges, start, *settings, *spin, limits)


def _bond_lengths(given: Numbers, start: np.ndarray, max_energy: float) -> tuple[float, float]:
    if len(start) != 2 or max_energy != MAX_ENERGY:
        raise ValueError("bond_lengths is for two atoms, and takes the place of max_energy: leave one of them out")
    ends, bond = as_real("bond_lengths", given), distances(start)[0]
    if ends.shape != (2,) or not 0.0 < ends[0] < bond < ends[1]:
        raise ValueError(
            f"bond_lengths must be (low, high) in bohr, around the bond of {bond:.3g} at the start, got {given!r:.60}"
        )
    return float(ends[0]), float(ends[1])


def begin(probe: Probe, request: Request) -> tuple[Campaign, list[Point]]:
    """A fit without points yet, and the points whose electronic state it follows."""
    found, lowest = survey(probe, request, start := first_point(probe, request))
    return Campaign(request, found, Planned.nothing(request), evaluations=probe.evaluations), [start, lowest]


def fit(
    model: AbstractModel,
    campaign: Campaign,
    anchors: list[Point],
    write: Writer[Campaign] | None,
    workers: int,
    progress: bool,
) -> tuple[Campaign, FittedSurface]:
    """Carry a fit to its end."""
    request = campaign.request
    with checkpoints(write) as keep:
        while True:
            campaign = compute_planned(model, campaign, anchors, keep, workers, progress)
            if campaign.enclosed and campaign.points is not None:
                if write is not None:
                    write(campaign)  # the fit takes a while
                last = request.max_points - campaign.evaluations < 2 * _SCOUTS[len(request.masses)]
                with counter("Fitting", 1, progress) as count:
                    surface = assemble(campaign, campaign.points, last=last)
                    count()
                if last or good_enough(campaign, surface.errors):
                    return campaign, settled(campaign, surface)
            keep(campaign := _next_round(campaign))


def _next_round(campaign: Campaign) -> Campaign:
    request, found, points = campaign.request, campaign.survey, campaign.points
    random, scouts = np.random.default_rng([*request.seed, campaign.rounds]), _SCOUTS[len(request.masses)]
    if request.bond_lengths is not None:
        count = (request.max_points - campaign.evaluations) // (2 if points is None else 1)
        tests, enclosed = round(_HELD_OUT * count), True
        # Like Chebyshev's nodes, which keep a polynomial of high degree quiet at the ends.
        shares = np.concatenate([np.linspace(0.0, 1.0, count - tests), random.random(tests)])
        low, high = request.bond_lengths
        lengths = low * (high / low) ** (np.sin(np.pi / 2 * shares) ** 2)
        centre = found.minimum.mean(axis=0)
        positions = centre + (found.minimum - centre) * (lengths / distances(found.minimum))[:, None, None]
    elif points is None:
        size = 0.4 * request.max_energy**0.5 / len(request.masses) ** 0.25
        moves = random.normal(size=(2 * scouts, found.minimum.size)) @ exploration.deformations(found.minimum)
        positions = found.minimum + size * moves.reshape(2 * scouts, -1, 3)
        positions[0], tests, enclosed = found.minimum, 0, False
    else:
        positions, tests, enclosed = _choose(campaign, points.select(~points.held_out), random)
    fields = exploration.spread_fields((request.fields[0], found.strongest), len(positions), random)
    order = random.permutation(len(positions))
    if (held_out := order >= len(positions) - tests).any() and found.strongest > request.fields[1]:
        fields[held_out] = exploration.spread_fields(request.fields, tests, random)  # the errors are those in the range
    planned = Planned(positions[order], fields, held_out)
    return replace(campaign, planned=planned, rounds=campaign.rounds + 1, enclosed=enclosed)


def _choose(campaign: Campaign, points: Points, random: np.random.Generator) -> tuple[np.ndarray, int, bool]:
    """The next shapes, how many of the last are to be held out, and whether they fill the region or still scout."""
    request, found, scouts = campaign.request, campaign.survey, _SCOUTS[len(campaign.request.masses)]
    land, spare = exploration.landscape(request, found, points), request.max_points - campaign.evaluations
    known = exploration.known_region(request, found, points, land)
    if not campaign.enclosed:
        refuse_fragments(
            request, found.minimum, points.positions[land.heights <= exploration.REACH * request.max_energy]
        )
        pool = np.concatenate(exploration.walk(request, found, points, land, _WALKERS, random))
        positions, beyond = exploration.extremes(known, land.group, pool, scouts)
        if beyond > _ENCLOSED or campaign.rounds < 2:
            if campaign.rounds >= _MAX_ROUNDS or spare < 4 * scouts:
                raise ValueError(
                    f"after {campaign.evaluations} points, the shapes within max_energy={request.max_energy:g} hartree "
                    f"still spread, towards {request.place(positions[0])}. The molecule may be too floppy, or its "
                    "electronic states cross: lower max_energy, narrow the fields, or raise max_points"
                )
            return positions, 0, False
    count = spare if campaign.enclosed else max(spare // 2, min(spare, 6 * scouts))
    states, at_edge = (
        exploration.walk(request, found, points, land, max(count, _WALKERS), random),
        int(_AT_THE_EDGE * count),
    )
    edge = exploration.extremes(known, land.group, np.concatenate(states[:-1]), at_edge)[0]
    return np.concatenate([edge, states[-1, : count - at_edge]]), round(_HELD_OUT * count), True
