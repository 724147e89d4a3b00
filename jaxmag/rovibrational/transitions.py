"""The third stage: the electric dipole lines among levels whose energies and populations are known.

This stage knows the molecule only through the records of `rest_states`.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.rovibrational.arrays import compiled_if_traced
from jaxmag.rovibrational.rest_states import LevelTable

_SPEED_OF_LIGHT = 137.035999084  # atomic units, CODATA 2018
_SECOND = 1e15 * units.fs


class Pairs(NamedTuple):
    """Pairs of levels by their indices: those of <bra| mu_x + i mu_y |ket>, which are circular,
    and those of <bra| mu_z |ket>. Either level may be the upper one.
    """

    bra: Real
    ket: Real
    is_circular: Real


class Transitions(NamedTuple):
    """The `pairs`, and the square of the transition dipole of each in atomic units."""

    pairs: Pairs
    strengths: Real


class LineList(NamedTuple):
    """The members of `QuantumLines` that have one entry for each line."""

    wavenumbers: Real
    intensities: Real
    polarizations: Real
    lower: Real
    upper: Real
    einstein_a: Real
    shifts: Real


def count_pairs(table: LevelTable, is_moving: bool) -> int:
    """How many pairs `allowed_pairs` gives for all projections, without listing them."""
    groups = np.zeros_like(table.projections) if is_moving else table.projections
    counts = np.zeros((np.ptp(groups) + 1, len(table.partners)), int)  # (M, sector)
    np.add.at(counts, (groups - groups.min(), table.sectors), 1)
    circular = counts * (counts - 1) if is_moving else counts[1:] * counts[:-1]
    is_own_partner = np.array(table.partners) == np.arange(len(table.partners))
    linear = counts * (counts[:, np.array(table.partners)] - is_own_partner)
    return int(circular.sum() + linear.sum() // 2)


def allowed_pairs(table: LevelTable, projections: range, is_moving: bool) -> Pairs:
    """The pairs that symmetry allows and whose ket has one of the `projections`, circular first.

    A moving molecule does not keep M, so only the sectors restrict its pairs.
    """
    if is_moving:
        everything = np.arange(len(table.sectors))
        groups = [(everything, everything)]
    else:
        members = [
            np.flatnonzero(table.projections == m)
            for m in range(projections.start, projections.stop + 1)
        ]
        groups = list(itertools.pairwise(members))

    partner_sectors = np.array(table.partners)[table.sectors]
    circular = []
    linear = []
    for kets, raised in groups:
        keeps_sector = table.sectors[raised, None] == table.sectors[kets]
        rows, columns = np.nonzero(keeps_sector & (raised[:, None] != kets))
        circular.append(np.stack([raised[rows], kets[columns]]))

        is_partner = table.sectors[kets, None] == partner_sectors[kets]
        rows, columns = np.nonzero(is_partner & (kets[:, None] > kets))
        linear.append(np.stack([kets[rows], kets[columns]]))

    bra, ket = np.concatenate(circular + linear, axis=1)
    n_circular = sum(part.shape[1] for part in circular)
    return Pairs(bra, ket, is_circular=np.arange(len(bra)) < n_circular)


def in_released_order(parts: list[Transitions]) -> Transitions:
    """All parts as one: the circular pairs and then the linear ones, each by bra and by ket."""
    columns = zip(*(part.pairs for part in parts), strict=True)
    pairs = Pairs(*(np.concatenate(column) for column in columns))
    order = np.lexsort((pairs.ket, pairs.bra, ~pairs.is_circular))
    strengths = namespace(parts).concatenate([part.strengths for part in parts])
    return Transitions(Pairs(*(column[order] for column in pairs)), strengths[order])


def line_list(
    transitions: Transitions,
    energies: Real,
    field_free_energies: Real,
    populations: Real,
    spin_weights: Real,
) -> LineList:
    """The lines, from each level's energy with and without the field, and its population.

    The steps are compiled apart, so that the gradient of a wavenumber waits for no intensity.
    """
    wavenumbers, polarizations, lower, upper = _positions(transitions.pairs, energies)
    intensities, einstein_a = _rates(
        wavenumbers, transitions.strengths, lower, upper, populations, spin_weights
    )
    return LineList(
        wavenumbers=wavenumbers,
        intensities=intensities,
        polarizations=polarizations,
        lower=lower,
        upper=upper,
        einstein_a=einstein_a,
        shifts=_shifts(wavenumbers, lower, upper, field_free_energies),
    )


@compiled_if_traced
def _positions(pairs: Pairs, energies: Real) -> tuple[Real, Real, Real, Real]:
    """The wavenumbers, the polarizations, and the lower and the upper levels."""
    xp = namespace(pairs, energies)
    gaps = energies[pairs.bra] - energies[pairs.ket]
    signs = xp.where(gaps < 0.0, -1, 1)
    lower = xp.where(signs > 0, pairs.ket, pairs.bra)
    upper = xp.where(signs > 0, pairs.bra, pairs.ket)
    return signs * gaps / units.inverse_cm, signs * pairs.is_circular, lower, upper


@compiled_if_traced
def _rates(
    wavenumbers: Real,
    strengths: Real,
    lower: Real,
    upper: Real,
    populations: Real,
    spin_weights: Real,
) -> tuple[Real, Real]:
    """The intensities in km/mol, and Einstein's A in 1/s.

    With the frequency w and the transition dipole mu, the intensity is 2 w |mu|^2 times the
    difference in population, and A is 4 w^3 |mu|^2 / 3 c^3. Levels of different spin weights are of
    different species, which no line joins.
    """
    frequencies = wavenumbers * units.inverse_cm
    allowed = strengths * (spin_weights[lower] == spin_weights[upper])
    intensities = 2.0 * frequencies * allowed * (populations[lower] - populations[upper])
    emission_rates = 4.0 * frequencies**3 * allowed / (3.0 * _SPEED_OF_LIGHT**3)
    return intensities / units.km_per_mol, emission_rates * _SECOND


@compiled_if_traced
def _shifts(wavenumbers: Real, lower: Real, upper: Real, field_free_energies: Real) -> Real:
    gaps = (field_free_energies[upper] - field_free_energies[lower]) / units.inverse_cm
    return wavenumbers - namespace(gaps).where(gaps < 0.0, -1.0, 1.0) * gaps
