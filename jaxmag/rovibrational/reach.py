"""How far the wave functions reach: a scan of the energy, read by the rules of Wentzel, Kramers and
Brillouin (WKB). It only places the walls and sizes the grid. No level is taken from it.

The levels are those of the whole curve, as far as it encloses them. Think of filling the curve with
water at the starting bond length: it rises to a "brim", which is the dissociation limit, the top of
a barrier or the end of the model's range. A second well under that water belongs to the molecule.
"""

from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import is_traced, namespace
from jaxmag.rovibrational.arrays import known, running_max
from jaxmag.rovibrational.sampling import USUAL_ANGLES, Sampler

# ln(r / start) of the scan, from 0.02 to 1,000 times the start, in steps of 0.6% near it.
_LOGS = 0.25 * np.sinh(0.0222 * np.arange(-156, 182))
_START = 156  # its index in the scan
_NEAR_START = np.abs(_LOGS) < np.log(2.0)
_SCANNED_ANGLES = (0, USUAL_ANGLES // 2, USUAL_ANGLES - 1)

_FAR = 1e100  # hartree, which stands for infinity
_TRIAL_HEIGHTS = np.geomspace(1e-9, 1e4, 24)  # hartree above the bottom
_SUBDIVISIONS = np.linspace(0.0, 1.0, 13)
_WKB_MARGIN = 0.3  # of a vibrational quantum, by which a WKB level may be wrong
_RESOLVED_DECAY = 5.0  # the grid must follow a function until it has fallen by exp(-this)
_FLAT = 0.05 * units.inverse_cm  # a curve that changes less in its last steps has dissociated
_LAST_STEPS = 5
_SAME = 1e-9  # for energies that differ only by rounding
_RIPPLE = 1.0 * units.inverse_cm  # a shallower dip is no second well


class Scan(NamedTuple):
    """The energies (angle, length) and where they hold, in one stretch about the start.

    `fluxes` is the largest Berry flux through a polar cap at each length, in units of hbar.
    """

    lengths: Real
    energies: Real
    holds: Real
    fluxes: Real

    @property
    def widths(self) -> Real:
        return self.lengths * np.gradient(_LOGS)

    @property
    def last(self) -> Real:
        """The index of the longest bond at which the model holds."""
        return _last(self.holds)

    @property
    def is_spherical(self) -> Real:
        """Whether the model holds, and its energy is the same at every angle."""
        xp = namespace(self)
        spread = xp.ptp(self.energies, axis=0)
        is_even = xp.all(spread <= _SAME * (1.0 + xp.abs(self.energies[0])))
        return xp.logical_and(xp.any(self.holds), is_even)


class Demands(NamedTuple):
    """What a box must hold. Each entry is for one J, whose first is 0: the lowest `counts` levels,
    and all up to `headrooms` (hartree) above those.

    A headroom stops short of dissociation by the share `shortfall` of the well's depth.
    """

    rotations: np.ndarray
    counts: np.ndarray
    headrooms: Real
    shortfall: float = 0.0


class Box(NamedTuple):
    """The two walls between which the wave functions are solved, and what else the scan has shown.

    Attributes:
        walls: The shortest and the longest bond.
        is_cut: For each wall, whether it stands before the functions have died away.
        at_range_end: For each wall, whether it stands at the end of the model's range.
        n_waves: The half waves between the walls, at the largest momentum in ln r.
        libration: The angular momentum in the lowest state of a molecule that the field aligns.
        bottom: The lowest energy of the curve.
        top: The highest energy that the box holds at J = 0.
        threshold: The energy below which a level is bound, as far as the range shows.
        is_complete: Whether the range reaches dissociation, so that it shows all bound levels.
    """

    walls: Real
    is_cut: Real
    at_range_end: Real
    n_waves: Real
    libration: Real
    bottom: Real
    top: Real
    threshold: Real
    is_complete: Real


class Basins(NamedTuple):
    """Curves (..., length) with the centrifugal energy, and the water that each holds."""

    curves: Real
    is_under_water: Real
    bottom: Real  # (..., 1)
    brim: Real  # (..., 1)

    @property
    def exists(self) -> Real:
        return namespace(self).any(self.is_under_water, axis=-1, keepdims=True)


def _last(mask: Real) -> Real:
    return mask.shape[-1] - 1 - mask[..., ::-1].argmax(axis=-1)


def scan_of(sampler: Sampler, field: Real) -> Scan:
    lengths = sampler.start * np.exp(_LOGS)
    samples = known(sampler.on_grid(lengths, USUAL_ANGLES, field, _SCANNED_ANGLES))
    xp = namespace(samples)
    is_finite = xp.isfinite(samples.energy).all(axis=1)
    gaps = xp.cumsum(~is_finite)
    holds = is_finite & is_finite[_START] & (gaps == gaps[_START])
    fluxes = xp.abs(samples.radial_field).max(axis=1) * lengths**2 / 2
    return Scan(lengths, xp.where(holds, samples.energy.T, -_FAR), holds, fluxes)


def basins_of(scan: Scan, reduced_mass: Real, rotations: np.ndarray) -> Basins:
    """The basins with the axes (J, angle, length)."""
    xp = namespace(scan, reduced_mass)
    centrifugal = (rotations * (rotations + 1.0))[:, None] / (2 * reduced_mass * scan.lengths**2)
    curves = scan.energies + centrifugal[:, None]
    rims = xp.minimum(running_max(curves), running_max(curves[..., ::-1])[..., ::-1])
    depths = xp.where(scan.holds & _NEAR_START, rims - curves, -1.0)
    brim = xp.take_along_axis(rims, depths.argmax(axis=-1)[..., None], axis=-1)
    is_under_water = scan.holds & (rims == brim) & (curves < brim)
    bottom = xp.where(is_under_water, curves, brim).min(axis=-1, keepdims=True)
    return Basins(curves, is_under_water, bottom, brim)


def wkb_counts(scan: Scan, basins: Basins, reduced_mass: Real, energies: Real) -> Real:
    """v + 1 of a level at each of the `energies` (J, angle, any), by Bohr and Sommerfeld's rule."""
    xp = namespace(basins, reduced_mass, energies)
    floors = xp.where(basins.is_under_water, basins.curves, _FAR)
    kinetic = xp.maximum(energies[..., None] - floors[..., None, :], 0.0)
    return xp.sqrt(2 * reduced_mass * kinetic) @ scan.widths / np.pi + 0.5


def _wkb_energies(scan: Scan, basins: Basins, reduced_mass: Real, counts: Real) -> Real:
    """The energies (J, angle, 1) at which `wkb_counts` reaches `counts`, or else the brim."""
    xp = namespace(basins, reduced_mass)
    trials = xp.minimum(basins.bottom + _TRIAL_HEIGHTS, basins.brim)
    for _ in range(3):
        is_too_low = wkb_counts(scan, basins, reduced_mass, trials) < counts
        above = xp.clip(is_too_low.sum(axis=-1, keepdims=True), 1, trials.shape[-1] - 1)
        low = xp.take_along_axis(trials, above - 1, axis=-1)
        high = xp.take_along_axis(trials, above, axis=-1)
        trials = high - (high - low) * _SUBDIVISIONS[::-1]
    return high


def _tops_and_thresholds(
    scan: Scan, basins: Basins, reduced_mass: Real, demands: Demands
) -> tuple[Real, Real]:
    """The highest energy that each curve must hold, and the one above which it lets go."""
    xp = namespace(basins, reduced_mass, demands.headrooms)
    counts = demands.counts[:, None, None]
    # A level behind a barrier is held up to its top, unless it may lie below dissociation.
    far_end = xp.minimum(xp.take(basins.curves, scan.last, axis=-1)[..., None], basins.brim)
    n_bound = wkb_counts(scan, basins, reduced_mass, far_end)
    may_be_bound = (far_end > basins.bottom) & (n_bound > counts - _WKB_MARGIN)
    thresholds = xp.where(may_be_bound, far_end, basins.brim)

    levels = xp.minimum(_wkb_energies(scan, basins, reduced_mass, counts + _WKB_MARGIN), thresholds)
    ceilings = thresholds - demands.shortfall * (thresholds - basins.bottom)
    tops = xp.minimum(levels + demands.headrooms[:, None, None], xp.maximum(levels, ceilings))
    return tops, thresholds


def _outer_walls(
    curves: Real, tops: Real, is_allowed: Real, decay_steps: Real, tail: float
) -> tuple[Real, Real, Real]:
    """For each curve, the index of its wall and whether that is cut, and the decay at each length.

    The wall stands where a function has fallen by exp(-tail), or else where the barrier ends.
    """
    xp = namespace(curves, tops, decay_steps)
    is_beyond = np.arange(curves.shape[-1]) > _last(is_allowed)[..., None]
    decays = xp.cumsum(xp.where(is_beyond, decay_steps, 0.0), axis=-1)
    is_cut = decays[..., -1] < tail
    return xp.where(is_cut, _last(curves >= tops), (decays >= tail).argmax(axis=-1)), is_cut, decays


def box_of(scan: Scan, reduced_mass: Real, demands: Demands, tail: float) -> Box:
    """The box that meets the demands at every angle. At its walls a function is exp(-tail)."""
    xp = namespace(scan, reduced_mass, demands.headrooms)
    basins = basins_of(scan, reduced_mass, demands.rotations)
    curves = basins.curves
    tops, thresholds = _tops_and_thresholds(scan, basins, reduced_mass, demands)

    is_allowed = basins.is_under_water & (curves <= tops)
    momenta = xp.sqrt(2 * reduced_mass * xp.abs(xp.where(scan.holds, curves - tops, 0.0)))
    decay_steps = xp.where(curves > tops, momenta * scan.widths, 0.0)
    outer, outer_is_cut, _ = _outer_walls(curves, tops, is_allowed, decay_steps, tail)
    mirrored = curves[..., ::-1], tops, is_allowed[..., ::-1], decay_steps[..., ::-1]
    inner, inner_is_cut, inner_decays = _outer_walls(*mirrored, tail)
    inner = len(_LOGS) - 1 - inner

    # A curve without a well lets its functions run over the whole range.
    has_well = basins.exists[..., 0]
    range_ends = xp.stack([scan.holds.argmax(), scan.last])
    inner = xp.where(has_well, inner, _START).min()
    outer = xp.where(has_well, outer, range_ends[1]).max()
    ends = xp.stack([xp.where(has_well.any(), inner, range_ends[0]), outer])
    is_cut = xp.stack(
        [(inner_is_cut & has_well).any() | ~has_well.any(), (outer_is_cut | ~has_well).any()]
    )
    walls = xp.take(scan.lengths, ends)

    inner_decays = inner_decays[..., ::-1]
    in_inner_wall = (inner_decays > 0.0) & (inner_decays < _RESOLVED_DECAY) & (curves > tops)
    must_resolve = basins.exists & (is_allowed | in_inner_wall)
    largest_momentum = xp.where(must_resolve, momenta * scan.lengths, 0.0).max()

    is_flat = xp.abs(_tail_change(scan)).max() < _FLAT
    n_waves = largest_momentum * xp.log(walls[1] / walls[0]) / np.pi
    top = xp.where(basins.exists, tops, -_FAR)[0].max()
    threshold = xp.where(basins.exists, thresholds, _FAR)[0].min()
    return Box(
        walls=walls,
        is_cut=is_cut,
        at_range_end=ends == range_ends,
        n_waves=n_waves,
        libration=_libration(scan, basins, reduced_mass),
        bottom=basins.bottom[0].min(),
        top=top,
        threshold=threshold,
        is_complete=is_flat | (scan.last == len(_LOGS) - 1),
    )


def _tail_change(scan: Scan) -> Real:
    xp = namespace(scan)
    before = xp.take(scan.energies, xp.maximum(scan.last - _LAST_STEPS, 0), axis=-1)
    return xp.take(scan.energies, scan.last, axis=-1) - before


def _libration(scan: Scan, basins: Basins, reduced_mass: Real) -> Real:
    """A rotor with the constant b under a barrier W spreads over l up to about (W / b)^(1/4)."""
    xp = namespace(scan, basins, reduced_mass)
    bottom = xp.where(basins.is_under_water[0], scan.energies, _FAR).min(axis=0).argmin()
    barrier = xp.ptp(xp.take(scan.energies, bottom, axis=-1))
    inverse_constant = 2 * reduced_mass * xp.take(scan.lengths, bottom) ** 2
    libration = (barrier * inverse_constant + xp.take(scan.fluxes, bottom) ** 2) ** 0.25
    return xp.where(basins.exists[0].any(), libration, 0.0)


def highest_rotation(scan: Scan, reduced_mass: Real, energy: Real) -> Real:
    """J + 1/2 at which the bottom of the curve reaches `energy`."""
    xp = namespace(scan, reduced_mass, energy)
    is_under_water = basins_of(scan, reduced_mass, np.zeros(1)).is_under_water[0]
    kinetic = xp.where(is_under_water, xp.maximum(energy - scan.energies, 0.0), 0.0)
    return xp.sqrt(2 * reduced_mass * kinetic * scan.lengths**2).max()


def wells_below(scan: Scan, reduced_mass: Real, energy: Real) -> list[float]:
    """The bond lengths of the separate minima below `energy`, and of the one nearest the start."""
    basins = basins_of(scan, reduced_mass, np.zeros(1))
    angle = np.where(basins.exists, basins.bottom, _FAR)[0].argmin()
    flooded = np.where(basins.is_under_water, basins.curves, basins.brim)[0, angle]
    is_minimum = (flooded[1:-1] < flooded[:-2]) & (flooded[1:-1] <= flooded[2:])
    if is_minimum.sum() < 2:
        return np.asarray(scan.lengths)[1:-1][is_minimum].tolist()

    from scipy.signal import find_peaks  # which takes a second to import

    minima = find_peaks(-flooded, prominence=_RIPPLE)[0]
    distances = np.abs(minima - _START)
    matters = (flooded[minima] < energy) | (distances == distances.min(initial=len(_LOGS)))
    return np.asarray(scan.lengths)[minima[matters]].tolist()


class Reach:
    """The scan of a model in one field, which a costly model widens as the demands on it grow."""

    def __init__(self, sampler: Sampler, field: Real, reduced_mass: Real) -> None:
        self.sampler = sampler.without_derivatives()
        self.field = known(field)
        self.reduced_mass = known(reduced_mass)
        self.scan = scan_of(self.sampler, self.field)

    def box(self, demands: Demands, tail: float) -> Box:
        while True:
            box = box_of(self.scan, self.reduced_mass, demands, tail)
            if is_traced(box) or not self.sampler.extend(self.field, box.is_cut):
                return box
            self.scan = scan_of(self.sampler, self.field)
