"""How far the wave functions reach, from a scan of the energy and the rules of Wentzel, Kramers and
Brillouin.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.rovibrational.linear_algebra import constant
from jaxmag.rovibrational.sampling import Places, Sampler

# of the bond over that of the start: from 0.07 to 6 times it
_LOGS = np.log(2.0) / 20 * np.arange(-75, 53)
_COSINES = np.sqrt([0.0, 0.5, 1.0])
_BETWEEN = 12  # points from one of the scan to the next
_TRIAL_ENERGIES = np.geomspace(1e-8, 10.0, 48)
_STRIDE = 3  # points by which the scan of a costly model grows
TAIL = 11.0  # a wave function has fallen by exp(-TAIL) at the walls


class Scan(NamedTuple):
    """The energy and its slope at the `_LOGS` of `start`, with the axes (lengths, angles)."""

    start: Real
    energy: Real
    slope: Real


class Box(NamedTuple):
    """The two walls; whether each is `cut` short by the model's range or by the scan's; and the
    `libration`.

    That is the angular momentum in the lowest state of a molecule that the field aligns.
    """

    walls: Real
    cut: Real
    whole_scan: Real
    libration: Real


def scanned(
    sampler: Sampler, start: Real, field: Real, mass: Real, vibrations: int, rotations: int
) -> Scan:
    """All at once; but a costly model only as far as the levels need."""

    def at(indices: np.ndarray) -> list[Real]:
        found = sampler(Places.on_grid(start * np.exp(_LOGS[indices]), _COSINES, field))
        return [x.reshape(-1, len(_COSINES)) for x in constant(found[:2])]

    if sampler.model.differentiable_forces:
        return Scan(start, *at(np.arange(len(_LOGS))))
    values, grows = np.full((2, len(_LOGS), len(_COSINES)), np.nan), np.ones(2, bool)
    low = high = int(np.abs(_LOGS).argmin())
    while grows.any():
        inner, outer = (
            max(0, low - _STRIDE * int(grows[0])),
            min(len(_LOGS), high + _STRIDE * int(grows[1])),
        )
        new = np.r_[high:outer, np.arange(low - 1, inner - 1, -1)]
        values[:, new], low, high = at(new), inner, outer
        grows[:] = box(Scan(start, *values), mass, vibrations, rotations, TAIL + 1.0).cut
        grows &= np.isfinite(values[0, [low, high - 1]]).all(axis=-1) & [low > 0, high < len(_LOGS)]
    return Scan(start, *values)


def _refined(scan: Scan) -> tuple[Real, Real]:
    """More bond lengths, and Hermite's cubics through the energies there, with the axes (angles,
    lengths).
    """
    t, step = np.arange(_BETWEEN) / _BETWEEN, _LOGS[1] - _LOGS[0]
    e, d = scan.energy.T[..., None], (step * scan.slope.T * scan.start * np.exp(_LOGS))[..., None]
    left, right = (
        (1 + 2 * t) * e[:, :-1] + t * d[:, :-1],
        (3 - 2 * t) * e[:, 1:] + (t - 1) * d[:, 1:],
    )
    lengths = scan.start * np.exp(_LOGS[:-1, None] + step * t).ravel()
    return lengths, ((1 - t) ** 2 * left + t**2 * right).reshape(len(_COSINES), -1)


def box(scan: Scan, mass: Real, vibrations: int, rotations: int, tail: float) -> Box:
    """The bond lengths that the highest vibration needs at any angle, with or without the
    centrifugal force.
    """
    xp, (r, energies) = namespace(scan, mass), _refined(scan)
    index, widths, valid = (
        np.arange(len(r)),
        r * (_LOGS[1] - _LOGS[0]) / _BETWEEN,
        xp.isfinite(energies).all(axis=0),
    )
    curves = xp.concatenate([energies + j * (j + 1) / (2 * mass * r**2) for j in (0, rotations)])
    near = valid & (xp.abs(xp.log(r / scan.start)) < np.log(2.0))
    wells, floors = (
        xp.where(near, curves, np.inf).argmin(axis=1)[:, None],
        xp.where(near, curves, 1e9).min(axis=1),
    )
    gaps = xp.cumsum(~valid)
    inside = valid & (gaps == gaps[wells[0, 0]])
    heights = xp.where(inside, curves - floors[:, None], 1e9)

    def outwards(values: Real, accumulate: np.ufunc | jax.numpy.ufunc) -> Real:
        inner, outer = (
            xp.where(index < wells, values, 0.0)[:, ::-1],
            xp.where(index > wells, values, 0.0),
        )
        return accumulate.accumulate(inner, axis=1)[:, ::-1] + accumulate.accumulate(outer, axis=1)

    depths = _TRIAL_ENERGIES[:, None, None] - outwards(heights, xp.maximum)
    actions, wanted = (
        xp.sqrt(2 * mass * xp.maximum(depths, 0.0)) @ widths,
        np.pi * (vibrations - 0.5),
    )
    first = xp.minimum((actions < wanted).sum(axis=0), len(actions) - 1)
    top = (
        xp.asarray(_TRIAL_ENERGIES)[first]
        * wanted
        / (actions[first, np.arange(len(curves))] + 1e-300)
    )
    decays = outwards(xp.sqrt(2 * mass * xp.maximum(heights - top[:, None], 0.0)) * widths, xp.add)

    needed, whole = (
        xp.stack([x.argmax(), len(r) - 1 - x[::-1].argmax()])
        for x in (inside & (decays < tail).any(axis=0), inside)
    )
    libration = (xp.ptp(floors[: len(_COSINES)]) * 2 * mass * r[wells[0, 0]] ** 2) ** 0.25
    return Box(r[needed], needed == whole, whole[1] == len(r) - 1, libration)
