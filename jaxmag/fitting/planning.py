"""The next round of points: small rounds scout for the edge of the shapes, and large ones then fill
them.
"""

from dataclasses import replace

import numpy as np

from jaxmag.chemistry.bond_graph import torsions
from jaxmag.fitting import exploration, rules
from jaxmag.fitting.records import Planned, Sampling
from jaxmag.fitting.survey import refuse_fragments
from jaxmag.models.fitted.invariants import distances
from jaxmag.models.fitted.surface import Points

_MAX_ROUNDS = 14
_ENCLOSED = 0.15  # the walkers stay within this fraction of the width of the known shapes
_HELD_OUT, _AT_THE_EDGE = 0.14, 0.12  # shares of a round that fills
_WALKERS = 700


def next_round(sampling: Sampling) -> Sampling:
    settings, found, points = sampling.settings, sampling.survey, sampling.points
    random, scouts = (
        np.random.default_rng([*settings.seed, sampling.rounds]),
        rules.scouts(len(settings.masses)),
    )
    if settings.bond_lengths is not None:
        count = (settings.max_points - sampling.evaluations) // (2 if points is None else 1)
        tests, enclosed = round(_HELD_OUT * count), True
        # Like Chebyshev's nodes, which keep a polynomial of high degree quiet at the ends.
        shares = np.concatenate([np.linspace(0.0, 1.0, count - tests), random.random(tests)])
        low, high = settings.bond_lengths
        lengths = low * (high / low) ** (np.sin(np.pi / 2 * shares) ** 2)
        centre = found.minimum.mean(axis=0)
        positions = (
            centre + (found.minimum - centre) * (lengths / distances(found.minimum))[:, None, None]
        )
    elif points is None:
        size = 0.4 * settings.max_energy**0.5 / len(settings.masses) ** 0.25
        moves = random.normal(size=(2 * scouts, found.minimum.size)) @ exploration.deformations(
            found.minimum
        )
        positions = found.minimum + size * moves.reshape(2 * scouts, -1, 3)
        for rotor in found.rotors:
            angles = random.uniform(0.0, 2.0 * np.pi, len(positions))
            positions = torsions(settings.symbols, found.minimum).turned(
                positions, np.array(rotor), angles
            )
        positions[0], tests, enclosed = found.minimum, 0, False
    else:
        positions, tests, enclosed = _choose(sampling, points.select(~points.held_out), random)
    fields = exploration.spread_fields(
        (settings.fields[0], found.strongest), len(positions), random
    )
    order = random.permutation(len(positions))
    if (held_out := order >= len(positions) - tests).any() and found.strongest > settings.fields[1]:
        fields[held_out] = exploration.spread_fields(
            settings.fields, tests, random
        )  # the errors are those in the range
    planned = Planned(positions[order], fields, held_out)
    return replace(sampling, planned=planned, rounds=sampling.rounds + 1, enclosed=enclosed)


def _choose(
    sampling: Sampling, points: Points, random: np.random.Generator
) -> tuple[np.ndarray, int, bool]:
    """The next shapes, how many of the last are to be held out, and whether they fill the region or
    still scout.
    """
    settings, found, scouts = (
        sampling.settings,
        sampling.survey,
        rules.scouts(len(sampling.settings.masses)),
    )
    land, spare = (
        exploration.landscape(settings, found, points),
        settings.max_points - sampling.evaluations,
    )
    known = exploration.known_region(settings, found, points, land)
    if not sampling.enclosed:
        refuse_fragments(
            settings,
            found.minimum,
            points.positions[land.heights <= rules.REACH * settings.max_energy],
        )
        pool = np.concatenate(exploration.walk(settings, found, points, land, _WALKERS, random))
        positions, beyond = exploration.extremes(known, land.group, pool, scouts)
        if beyond > _ENCLOSED or sampling.rounds < 2:
            if sampling.rounds >= _MAX_ROUNDS or spare < 4 * scouts:
                raise ValueError(
                    f"after {sampling.evaluations} points, the shapes within max_energy={settings.max_energy:g} "
                    f"hartree still spread, towards {settings.place(positions[0])}. The molecule may be too floppy, or "
                    "its electronic states cross: lower max_energy, narrow the fields, or raise max_points"
                )
            return positions, 0, False
    count = spare if sampling.enclosed else max(spare // 2, min(spare, 6 * scouts))
    states, at_edge = (
        exploration.walk(settings, found, points, land, max(count, _WALKERS), random),
        int(_AT_THE_EDGE * count),
    )
    edge = exploration.extremes(known, land.group, np.concatenate(states[:-1]), at_edge)[0]
    return np.concatenate([edge, states[-1, : count - at_edge]]), round(_HELD_OUT * count), True
