"""The entries of a surface file that holds a curve, or a model that is made of others.

    curve        name, symbols, masses, charge, multiplicity, and the points as they were read
    composite    field_free and in_field
    refined      base, the correction, extra_charge, geometry, and what it was refined to

Each part is a document of its own, with its "form". It may also be a finished "fit" or "table".
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxmag.checks import as_count, as_flag, as_particles, as_real, as_scalar
from jaxmag.fitting.tabulation import spline_surface
from jaxmag.io.fitted import read_surface, surface_entries
from jaxmag.io.tabulated import read_samples, sample_entries
from jaxmag.models.curve import Points, PotentialCurve
from jaxmag.models.derived.composite import Composite
from jaxmag.models.derived.interface import Surface
from jaxmag.models.derived.refined import N_POWERS, Correction, Record, RefinedModel
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.interface import AbstractModel
from jaxmag.models.names import method_name
from jaxmag.models.tables.interface import AbstractTable
from jaxmag.models.tables.spline import MIN_POINTS

FORMS = ("curve", "composite", "refined")
_DEEPEST = 20  # of parts within parts; a spoilt file must not exhaust the stack


def model_entries(model: AbstractModel) -> dict[str, object]:
    """The entries of a model and of its parts, each with its form."""
    if isinstance(model, Composite):
        return {
            "form": "composite",
            "field_free": model_entries(model.field_free),
            "in_field": model_entries(model.in_field),
        }
    if isinstance(model, RefinedModel):
        return {"form": "refined", **_refined_entries(model)}
    if isinstance(model, PotentialCurve):
        return {"form": "curve", **_curve_entries(model)}
    if isinstance(model, FittedSurface):
        return {"form": "fit", **surface_entries(model)}
    if isinstance(model, AbstractTable) and model.samples is not None:
        particles = {"masses": np.asarray(model.masses), "charges": np.asarray(model.charges)}
        samples = dataclasses.replace(model.samples, **particles)  # type: ignore[arg-type]
        return {"form": "table", "any_field": model.any_field, **sample_entries(samples)}
    raise ValueError(
        f"a model can be saved if it is made of curves and surfaces, but this one holds "
        f"{method_name(model)}. Use fit_surface on that part, or on the whole"
    )


def _as_lists(record: Points | Correction) -> dict[str, object]:
    return {name: np.asarray(values).tolist() for name, values in record._asdict().items()}


def _curve_entries(curve: PotentialCurve) -> dict[str, object]:
    return {
        "name": curve.name,
        "symbols": curve.symbols,
        "masses": np.asarray(curve.masses).tolist(),
        "charge": curve.stated_charge,
        "multiplicity": curve.multiplicity,
        "energies": _as_lists(curve.energies),
        "dipoles": None if curve.dipoles is None else _as_lists(curve.dipoles),
        "dipole_origin": curve.dipole_origin,
    }


def _refined_entries(model: RefinedModel) -> dict[str, object]:
    return {
        "refined_to": None if model.record is None else model.record._asdict(),
        "correction": _as_lists(model.correction),
        "extra_charge": None if model.extra_charge is None else float(model.extra_charge),
        "geometry": np.asarray(model.geometry).tolist(),
        "base": model_entries(model.base),
    }


def read_model(content: Mapping, depth: int = 0) -> Surface:
    """The model in a file, or in one of its parts."""
    if depth > _DEEPEST:
        raise ValueError("its parts are nested too deeply")

    def part(name: str) -> Surface:
        return read_model({**content[name], "version": content["version"]}, depth + 1)

    form = content["form"]
    if form == "composite":
        return Composite(part("field_free"), part("in_field"))
    if form == "refined":
        return _read_refined(content, part("base"))
    if form == "curve":
        return _read_curve(content)
    if form == "fit":
        return read_surface(content)
    if form == "table":
        table = spline_surface(read_samples(content))
        return table.at_any_field() if as_flag("any_field", content["any_field"]) else table
    raise ValueError(f"a part has the unknown form {form!r:.40}")


def _optional_number(content: Mapping, name: str) -> float | None:
    return None if content[name] is None else float(as_scalar(name, content[name]))


def _read_points(name: str, content: Mapping) -> Points:
    lengths = np.asarray(as_real(name, content["lengths"]))
    values = np.asarray(as_real(name, content["values"]))
    are_paired = lengths.ndim == 1 and lengths.shape == values.shape and len(lengths) >= MIN_POINTS
    if not are_paired or (np.diff(lengths, prepend=0.0) <= 0.0).any():
        raise ValueError(f"{name} must have at least {MIN_POINTS} values at rising bond lengths")
    return Points(lengths, values)


def _read_curve(content: Mapping) -> PotentialCurve:
    symbols = tuple(content["symbols"])
    if len(symbols) != 2:
        raise ValueError("a curve has two atoms")
    masses, _ = as_particles(content["masses"], [0, 0])
    energies = _read_points("energies", content["energies"])
    dipoles = content["dipoles"]
    if dipoles is not None:
        dipoles = _read_points("dipoles", dipoles)
    multiplicity = content["multiplicity"]
    if multiplicity is not None:
        multiplicity = as_count("multiplicity", multiplicity)
    charge = _optional_number(content, "charge")
    if charge is not None and charge.is_integer():
        charge = int(charge)
    return PotentialCurve(
        symbols,
        energies,
        dipoles,
        name=str(content["name"]),
        stated_charge=charge,
        multiplicity=multiplicity,
        masses=np.asarray(masses),
        dipole_origin=_optional_number(content, "dipole_origin"),
    )


def _read_refined(content: Mapping, base: Surface) -> RefinedModel:
    stored = content["correction"]
    centre = np.asarray(as_scalar("centre", stored["centre"]))
    limits = np.asarray(as_real("limits", stored["limits"]))
    coefficients = np.asarray(as_real("coefficients", stored["coefficients"]))
    has_limits = limits.shape == (2,) and limits[0] < 0.0 < limits[1]
    if not (has_limits and centre > 0.0 and coefficients.shape == (N_POWERS,)):
        raise ValueError(
            f"a correction has a positive centre, a limit on each side of 0, and {N_POWERS} "
            "coefficients"
        )
    if len(base.masses) != 2:
        raise ValueError("only a diatomic can be refined")

    refined_to = content["refined_to"]
    record = None
    if refined_to is not None:
        names = ("n_lines", "highest_v", "highest_j")
        counts = {name: as_count(name, refined_to[name], minimum=0) for name in names}
        rms = float(as_scalar("rms", refined_to["rms"]))
        record = Record(**counts, rms=rms, g=_optional_number(refined_to, "g"))
    correction = Correction(centre, limits, coefficients)
    extra_charge = _optional_number(content, "extra_charge")
    return RefinedModel(base, correction, extra_charge, content["geometry"], record)
