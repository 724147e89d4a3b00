"""`refine`: a diatomic's curve corrected to measured lines, and its g factor to a measured one."""

import dataclasses
import warnings

import numpy as np

from jaxmag import printing, units
from jaxmag.aliases import ModelLike, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_positions, as_scalar, is_traced
from jaxmag.chemistry.elements import atoms
from jaxmag.harmonic.splitting import weak_fields
from jaxmag.models.adapter import as_model
from jaxmag.models.derived.refined import Record, RefinedModel
from jaxmag.models.interface import AbstractModel
from jaxmag.models.names import formula
from jaxmag.propagators.state import own_geometry
from jaxmag.rovibrational.curve_fit import (
    CurveFit,
    Transitions,
    fit_curve,
    prediction_errors,
    solve_lines,
    uncorrected,
)
from jaxmag.rovibrational.levels import levels
from jaxmag.rovibrational.lines import QuantumLines
from jaxmag.rovibrational.measured import MeasuredLines
from jaxmag.rovibrational.notation import quantum_numbers

_PROTON = 1836.15267343  # electron masses, CODATA 2018
_SAME_MASS = 0.05 * units.amu  # which allows for nuclear masses

# The rest are tuned.
_NAMED_OUTLIERS = 5  # in a warning
_POOR_NOISE = 0.1  # cm-1. Even the lines of H2, for which one curve is worst, scatter less
_POOR_SHARE = 0.4  # of its wavenumber: no usable model misses the usual line by more
_SAME_LINE = 5.0  # standard deviations
_DOUBTFUL_G = 0.5  # of the model's own g factor, by which a measured one may differ
_SMALL_G = 0.02  # a smaller difference is never in doubt


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """The result of `refine`.

    Args:
        model: The corrected model, which `save_surface` keeps if it was made of surfaces.
        lines: The measured lines of its isotopologue, as far as it holds their levels.
        residuals: For each of `lines`, the measured less the calculated wavenumber, in cm-1.
        outliers: For each of `lines`, whether the fit has set it aside.
        errors: For each of `lines`, one standard deviation of the calculated wavenumber, in cm-1.
        scatter: How far the lines scatter about the model beyond their stated uncertainties, in
            cm-1. No prediction is better than this.
        covariance_root: R, for the covariance R R^T of the correction's coefficients.
        computed_g: The g factor that the model had by itself, or None if no `g` was given.
    """

    model: AbstractModel
    lines: MeasuredLines
    residuals: np.ndarray
    outliers: np.ndarray
    errors: np.ndarray
    scatter: float
    covariance_root: np.ndarray
    computed_g: float | None

    @property
    def rms(self) -> float:
        """The root mean square of the residuals in cm-1, without the outliers."""
        return _rms(self.residuals[~self.outliers])

    def predict(self, lines: MeasuredLines | QuantumLines) -> tuple[np.ndarray, np.ndarray]:
        """Any lines without a field, and how far they can be trusted.

        The errors follow from the scatter of the fitted lines and from what those leave open, so
        they grow quickly beyond the fitted v and J. They do not hold the error of the field's
        effect.

        Args:
            lines: Measured lines of the model's isotopologue, or the result of `quantum_lines` at
                one field. Only their v and J are used.

        Returns:
            The wavenumbers and one standard deviation of each, in cm-1. Both are NaN for a line
            whose levels the model does not hold.
        """
        assert isinstance(self.model, RefinedModel)
        if isinstance(lines, MeasuredLines):
            others = set(lines.isotopologues[~is_of_molecule(self.model, lines)])
            if others:
                raise ValueError(
                    f"the model is of {formula(self.model)}, but some lines are of {min(others)}: "
                    "choose its own, by lines[lines.isotopologues == ...]"
                )
        transitions = _transitions(lines)
        if not transitions.vibration.size:
            return np.zeros(0), np.zeros(0)
        solved = solve_lines(self.model, np.asarray(self.model.geometry), transitions)
        if not len(self.lines):
            return solved.wavenumbers, np.full(len(solved.held), np.nan)
        errors = prediction_errors(
            self.model.correction, solved, self.covariance_root, self.scatter
        )
        return solved.wavenumbers, errors

    def __repr__(self) -> str:
        assert isinstance(self.model, RefinedModel) and self.model.record is not None
        record = self.model.record
        rows: dict[str, str | None] = {}
        if record.n_lines:
            largest = np.abs(self.residuals[~self.outliers]).max()
            rows["levels"] = f"up to v = {record.highest_v} and J = {record.highest_j}"
            rows["residuals"] = f"{self.rms:.2g} cm-1 (RMS), and at most {largest:.2g}"
            rows["outliers"] = _listed(self.lines[self.outliers].names) or "none"
        if record.g is not None:
            rows["g factor"] = f"{record.g:g}, in place of {self.computed_g:.4g}"
        n_lines = printing.counted(record.n_lines, "line")
        return printing.block(f"Refinement: {formula(self.model)}, to {n_lines}", rows)


def refine(
    model: ModelLike,
    measured: Unchecked[MeasuredLines | None],
    *,
    g: ScalarLike | None = None,
    positions: Unchecked[PositionsLike | None] = None,
) -> Refinement:
    """Correct a diatomic's curve without a field until it gives the measured lines.

    The correction is a power series in (r - r_e) / (r + r_e), of which the lines decide how many
    terms count. It levels off beyond the bond lengths that they probe. The dipole and the field's
    effect stay the model's own. A line that contradicts the others, as one with a wrong label does,
    is set aside with a warning.

    Args:
        model: A model of two atoms that holds at zero field, best a surface or a `Composite`.
        measured: From `read_lines`. The lines of other isotopologues are passed over. With None,
            only the g factor is corrected.
        g: The measured rotational g factor of v = 0 and J = 1, with its sign, in nuclear magnetons.
        positions: A geometry (2, 3) near the minimum, in bohr; by default the model's own.

    Returns:
        A `Refinement`, with the `.model`, its `.residuals` and `.outliers`, and `.predict` for the
        errors of other lines.
    """
    if is_traced((model, g, positions)):
        raise TypeError("refine cannot be transformed: refine first, and then use its model")
    if not isinstance(measured, MeasuredLines | None) or (measured is None and g is None):
        raise TypeError(f"measured must be the result of read_lines, got {measured!r:.60}")
    base = as_model(model)
    if len(base.masses) != 2:
        raise ValueError(f"refine needs two atoms, and this model has {len(base.masses)}")
    measured_g = None if g is None else float(as_scalar("g", g))
    start = np.asarray(as_positions(own_geometry(base, positions), 2))

    if measured is None:
        result = _without_lines(base, start)
    else:
        result = _to_lines(base, start, lines_of_molecule(base, measured))
    return result if measured_g is None else _with_g(result, measured_g)


def is_of_molecule(model: AbstractModel, lines: MeasuredLines) -> np.ndarray:
    """Whether each line is of the model's isotopologue, or does not say of which it is."""
    masses = np.asarray(model.masses)
    order = np.argsort(masses)

    def matches(name: str) -> bool:
        if not name:
            return True
        pair = sorted(atoms(name), key=lambda nucleus: nucleus.mass)
        has_masses = np.allclose([nucleus.mass for nucleus in pair], masses[order], 0, _SAME_MASS)
        symbols = [nucleus.symbol for nucleus in pair]
        return has_masses and (model.symbols is None or sorted(symbols) == sorted(model.symbols))

    own_names = [name for name in set(lines.isotopologues) if matches(str(name))]
    return np.isin(lines.isotopologues, own_names)


def lines_of_molecule(model: AbstractModel, measured: MeasuredLines) -> MeasuredLines:
    """Those of the model's isotopologue. It is an error if there are none."""
    if not len(measured):
        raise ValueError("there are no measured lines to refine to")
    own = measured[is_of_molecule(model, measured)]
    if not len(own):
        raise ValueError(
            f"none of the measured lines is of {formula(model)}. They are of "
            f"{', '.join(dict.fromkeys(measured.isotopologues))}: choose the model's isotopes "
            "with with_masses (--isotopes)"
        )
    return own


def _transitions(lines: MeasuredLines | QuantumLines) -> Transitions:
    if isinstance(lines, MeasuredLines):
        vibration = np.stack([lines.upper_v, lines.lower_v])
        return Transitions(vibration, np.stack([lines.upper_j, lines.lower_j]))
    if lines.wavenumbers.ndim > 1:
        raise ValueError("these are the lines of several fields: give those of one")
    numbers = quantum_numbers(lines.levels)
    ends = np.stack([lines.upper, lines.lower])
    return Transitions(numbers["v"][ends], numbers["J"][ends])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _listed(names: list[str]) -> str:
    """The first few, and how many more there are."""
    n_more = len(names) - _NAMED_OUTLIERS
    return "; ".join(names[:_NAMED_OUTLIERS]) + (f"; and {n_more} more" if n_more > 0 else "")


def _recorded(model: RefinedModel, record: Record, extra_charge: float | None) -> RefinedModel:
    assert model.geometry is not None
    return RefinedModel(model.base, model.correction, extra_charge, model.geometry, record)


def _without_lines(base: AbstractModel, start: np.ndarray) -> Refinement:
    nothing = np.zeros(0)
    record = Record(n_lines=0, highest_v=0, highest_j=0, rms=0.0, g=None)
    return Refinement(
        model=_recorded(uncorrected(base, start), record, None),
        lines=MeasuredLines(nothing, upper_v=0, upper_j=0, lower_v=0, lower_j=0),
        residuals=nothing,
        outliers=np.zeros(0, bool),
        errors=nothing,
        scatter=0.0,
        covariance_root=np.zeros((0, 0)),
        computed_g=None,
    )


def _to_lines(base: AbstractModel, start: np.ndarray, lines: MeasuredLines) -> Refinement:
    transitions = _transitions(lines)
    _refuse_other_molecule(uncorrected(base, start), lines)
    fit = fit_curve(base, start, transitions, lines.wavenumbers, lines.uncertainties)
    residuals = lines.wavenumbers - fit.solved.wavenumbers
    errors = prediction_errors(fit.model.correction, fit.solved, fit.covariance_root, fit.noise)
    _warn_of_trouble(fit, lines, residuals)

    record = Record(
        n_lines=int(fit.is_kept.sum()),
        highest_v=int(transitions.vibration[:, fit.is_kept].max()),
        highest_j=int(transitions.rotation[:, fit.is_kept].max()),
        rms=_rms(residuals[fit.is_kept]),
        g=None,
    )
    held = fit.solved.held
    return Refinement(
        model=_recorded(fit.model, record, None),
        lines=lines[held],
        residuals=residuals[held],
        outliers=~fit.is_kept[held],
        errors=errors[held],
        scatter=fit.noise,
        covariance_root=fit.covariance_root,
        computed_g=None,
    )


def _refuse_other_molecule(model: RefinedModel, lines: MeasuredLines) -> None:
    """Raise if the lines are too far from the model's for a correction to mean anything."""
    solved = solve_lines(model, np.asarray(model.geometry), _transitions(lines))
    if not solved.held.any():
        return
    ratio = float(np.nanmedian(solved.wavenumbers / lines.wavenumbers))
    if not 1.0 / (1.0 + _POOR_SHARE) < ratio < 1.0 + _POOR_SHARE:
        raise ValueError(
            f"the model's lines are {ratio:.3g} times the measured ones, which is too far to "
            f"refine. Check that they are of {formula(model)}, their unit, and which level is the "
            "upper one"
        )


def _warn_of_trouble(fit: CurveFit, lines: MeasuredLines, residuals: np.ndarray) -> None:
    held = fit.solved.held
    remarks = []
    if not held.all():
        remarks.append(
            f"{(~held).sum()} of the {len(lines)} lines are left out, since their levels are not "
            f"bound or reach past the model's range: {_listed(lines[~held].names)}"
        )
    outliers = np.flatnonzero(held & ~fit.is_kept)
    if outliers.size:
        worst_first = outliers[np.argsort(-np.abs(residuals[outliers]))]
        each = [
            f"{lines[index].names[0]} is off by {residuals[index]:+.3g} cm-1"
            f"{_other_label(fit, lines[index]) if rank < _NAMED_OUTLIERS else ''}"
            for rank, index in enumerate(worst_first)
        ]
        remarks.append(
            f"the fit sets aside {printing.counted(len(each), 'line')} that the others contradict, "
            f"perhaps by a wrong label: {_listed(each)}"
        )
    if fit.noise > _POOR_NOISE:
        remarks.append(
            f"the lines scatter by {fit.noise:.2g} cm-1 about the best curve. Unless they are that "
            "uncertain, they may be of several isotopologues, or many labels may be wrong"
        )
    for remark in remarks:
        warnings.warn(remark, stacklevel=4)


def _other_label(fit: CurveFit, line: MeasuredLines) -> str:
    """Words that name the calculated line which lies where this one does, if there is one."""
    solved = fit.solved.levels
    change_of_j = abs(int(line.upper_j[0] - line.lower_j[0]))
    by_energy = np.argsort(solved.energies)
    energies = solved.energies[by_energy] / units.inverse_cm
    tolerance = _SAME_LINE * np.hypot(fit.noise, line.uncertainties[0]) + 1e-3
    wanted = energies + line.wavenumbers[0]
    first = np.searchsorted(energies, wanted - tolerance)
    last = np.searchsorted(energies, wanted + tolerance)
    for place in np.flatnonzero(last > first):
        lower = by_energy[place]
        for upper in by_energy[first[place] : last[place]]:
            if abs(solved.rotation[upper] - solved.rotation[lower]) == change_of_j:
                match = MeasuredLines(
                    line.wavenumbers,
                    upper_v=solved.vibration[upper],
                    upper_j=solved.rotation[upper],
                    lower_v=solved.vibration[lower],
                    lower_j=solved.rotation[lower],
                )
                return f", and fits {match.names[0]}"
    return ""


def _g_factor(model: AbstractModel) -> float:
    """That of v = 0 and J = 1, whose levels have the energies -g B M / 2 m_p in a weak field."""
    field = float(np.linalg.norm(weak_fields(model)[0]))
    triplet = levels(model, field=field, vibrations=1, rotations=1)
    wavenumbers = np.asarray(triplet.wavenumbers)
    splitting = wavenumbers @ np.asarray(triplet.projection)  # M = 1 less M = -1
    return float(-splitting * units.inverse_cm * _PROTON / field)


def _with_g(result: Refinement, g: float) -> Refinement:
    """The result with this g factor, which is alpha m_p / mu: alpha gains a constant."""
    model = result.model
    assert isinstance(model, RefinedModel) and model.record is not None
    computed_g = _g_factor(model)
    if abs(g - computed_g) > max(_DOUBTFUL_G * abs(computed_g), _SMALL_G):
        warnings.warn(
            f"the measured g factor of {g:g} is far from the model's own, {computed_g:.3g}. Check "
            "its sign and its isotopologue, or take a basis with diffuse functions",
            stacklevel=3,
        )
    masses = np.asarray(model.masses)
    extra_charge = float((g - computed_g) * masses.prod() / masses.sum() / _PROTON)
    corrected = _recorded(model, model.record._replace(g=g), extra_charge)
    return dataclasses.replace(result, model=corrected, computed_g=computed_g)
