"""Arguments that several commands share, and their translation from text."""

import dataclasses
import functools
import inspect
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.aliases import Real
from jaxmag.checks import on_device
from jaxmag.io.geometry import catalogue, is_name
from jaxmag.io.surfaces import SHIPPED, is_shipped
from jaxmag.london.method import BasisWarning
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.input_mistakes import likely_mistake
from jaxmag.propagators import registry

Choice = TypeVar("Choice")

PROPAGATORS = ", ".join(registry.PROPAGATORS)
SCHEMES = {name: value for name, value in vars(jm.schemes).items() if isinstance(value, jm.Scheme)}
# The unit "" is that of a bare number. A time has none, since "0.1" could well mean fs or atomic
# units.
_UNITS = {
    "time": {
        "fs": jm.units.fs,
        "ps": jm.units.ps,
        "ns": 1e3 * jm.units.ps,
        "as": 1e-3 * jm.units.fs,
        "au": 1.0,
    },
    "field": {"": 1.0} | {unit.name: unit.size for unit in field_units.FIELD_UNITS},
    "temperature": {"": 1.0, "K": 1.0},
    "length": {
        "": 1.0,
        "bohr": 1.0,
        "au": 1.0,
        "A": jm.units.angstrom,
        "angstrom": jm.units.angstrom,
    },
}
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_QUANTITY = re.compile(rf"\s*({_NUMBER})\s*([A-Za-z]\w*)?\s*")
_SCALES = ("lin", "linear", "log")
_MOST_GRID_POINTS = 10**7

SchemeOption = Annotated[
    str | None,
    typer.Option(
        help=f"Splitting coefficients: {', '.join(SCHEMES)}, or a file from `jaxmag tune`. VV by default."
    ),
]
Optimize = Annotated[
    bool, typer.Option("--optimize", help="Relax the geometry to a minimum in the field first.")
]
Orientation = Annotated[
    str,
    typer.Option(
        help="When relaxing: free lets the molecule turn in the field, and fixed holds it."
    ),
]
Fields = Annotated[
    str,
    typer.Option(
        help="Fields along z, in B0 or with a unit (T, mT, kT, G, kG, MG): a list, or FIRST:LAST:COUNT, "
        "in equal steps from 0 or with a last :lin."
    ),
]
Isotopes = Annotated[
    str | None,
    typer.Option(help="The atoms' isotopes, such as 13C,18O; in their order where that matters."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output that already exists.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Continue where the same command was interrupted.")
]
Unit = Annotated[
    str | None,
    typer.Option(help="Of a geometry that states none: angstrom (the default), bohr, nm or pm."),
]
Frame = Annotated[
    int | None, typer.Option(help="Which frame of a geometry file with several; -1 is the last.")
]
TableAtoms = Annotated[
    str | None, typer.Option(help="The two atoms of a table that does not name them: H,D.")
]
AnyField = Annotated[
    bool, typer.Option("--any-field", help="Use a tabulated surface away from its own field.")
]
PerStep = Annotated[
    str | None, typer.Option(help="The length of a whole step, with its unit (fs, au).")
]
PerStage = Annotated[
    str | None,
    typer.Option(help="The time per stage: a scheme of K stages takes steps K times as long."),
]
DtPerStep = Annotated[
    str | None, typer.Option(help="Here the same as --dt-per-step; 0.1fs by default.")
]
DtPerStage = Annotated[
    str | None, typer.Option(help="Here the same as --dt-per-stage; 0.1fs by default.")
]


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show each field of an argument that is a dataclass as an option, so that commands can share a
    set of options.
    """
    groups: dict[str, type] = {}
    shown: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(group := parameter.annotation, type) and dataclasses.is_dataclass(group):
            groups[name] = group
            shown += inspect.signature(group).parameters.values()
        else:
            shown.append(parameter)

    @functools.wraps(command)
    def expanded(**given: object) -> None:
        for name, group in groups.items():
            given[name] = group(
                **{
                    key: given.pop(key)
                    for key in inspect.signature(group).parameters
                    if key in given
                }
            )
        command(**given)

    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    vars(expanded)["__signature__"] = inspect.Signature(
        [p.replace(kind=p.KEYWORD_ONLY) for p in shown]
    )
    return expanded


def refuse_unused(kind: str, **given: object) -> None:
    """Raise for the first option that was given, since none of them applies to `kind`."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}")


def require_picture_name(option: str, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{option} takes a name in .png, .pdf or .svg, got {path}")


def _unit_size(unit: str, kind: str) -> float | None:
    """The size in atomic units of a unit as it was typed, or None if this kind of quantity has no
    such unit.
    """
    if kind == "field" and unit:
        field_unit = field_units.find(unit)
        return None if field_unit is None else field_unit.size
    sizes = {name.lower(): size for name, size in _UNITS[kind].items()}
    return sizes.get(unit.lower())


def quantities(option: str, text: str, kind: str) -> list[float]:
    """Numbers apart by commas, in atomic units.

    A unit on the last number alone holds for all of them.
    """
    names = ", ".join(filter(None, _UNITS[kind]))
    refusal = f"{option} takes a number with a unit of {kind} ({names}), got {text!r}"

    numbers, units = [], []
    for part in re.split(r",|(?<=[\w.])\s+(?=[-+.0-9])", text.strip(" ()[]")):
        match = _QUANTITY.fullmatch(part)
        if match is None:
            raise ValueError(refusal)
        numbers.append(float(match[1].lower().replace("d", "e")))  # Fortran writes 1d-3
        units.append(match[2] or "")
    if re.search(r"(?<![0-9.])[1-9][0-9]{0,2}[, ]0[0-9]{2}(?![0-9])", text):
        raise ValueError(
            f"{option} takes no separator of thousands, since that makes a list: remove it from {text!r}"
        )
    if not any(units[:-1]):
        units = [units[-1]] * len(units)

    values = []
    for number, unit in zip(numbers, units, strict=True):
        size = _unit_size(unit, kind)
        if size is None or not math.isfinite(number * size):
            raise ValueError(refusal)
        values.append(number * size)

    bare_numbers = [
        number for number, unit in zip(numbers, units, strict=True) if number and not unit
    ]
    if bare_numbers and any(_unit_size(unit, kind) != 1.0 for unit in units):
        warnings.warn(
            f"in {option} {text}, {bare_numbers[0]:g} has no unit and is taken in atomic units. "
            "Give each number its unit, or only the last",
            stacklevel=2,
        )
    return values


def is_part_of_quantities(word: str, kind: str) -> bool:
    """Whether a word holds nothing but numbers, units of this kind, and the punctuation of a list
    or a grid.
    """
    for piece in re.split("[,:]", word):
        unit = re.sub(f"^{_NUMBER}", "", piece)
        if unit and unit.lower() not in _SCALES and _unit_size(unit, kind) is None:
            return False
    return bool(word)


def quantity(option: str, text: str, kind: str) -> float:
    if len(values := quantities(option, text, kind)) != 1:
        raise ValueError(f"{option} takes one number, with a decimal point, got {text!r}")
    return values[0]


def positive_time(option: str, text: str) -> float:
    if (value := quantity(option, text, "time")) <= 0.0:
        raise ValueError(f"{option} must be positive, got {text!r}")
    return value


def time_step(
    stages: int, dt: str | None, per_step: str | None, per_stage: str | None, *, dt_means: str
) -> float:
    """The whole step of a scheme of `stages` stages.

    `dt_means` is "step" or "stage": what --dt is in this command.
    """
    spellings = {"--dt": dt, "--dt-per-step": per_step, "--dt-per-stage": per_stage}
    given = {option: text for option, text in spellings.items() if text is not None} or {
        "--dt": "0.1fs"
    }
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} both set the step: give one of them")
    ((option, text),) = given.items()
    per = dt_means if option == "--dt" else option.removeprefix("--dt-per-")
    return positive_time(option, text) * (stages if per == "stage" else 1)


def step_in_words(step: float, stages: int) -> str:
    """The step as commands print it.

    >>> step_in_words(0.6 * jm.units.fs, 6)
    '0.6 fs (6 stages of 0.1 fs)'
    """
    length = step / jm.units.fs
    return f"{length:.6g} fs" + (
        f" ({stages} stages of {length / stages:.6g} fs)" if stages > 1 else ""
    )


def field_vector(text: str) -> list[float]:
    if len(values := quantities("--field", text, "field")) not in (1, 3):
        raise ValueError(
            f"--field takes a strength along z, or three components such as 0,0.1,0.2, got {text!r}"
        )
    return values if len(values) == 3 else [0.0, 0.0, *values]


def grid(option: str, text: str, kind: str) -> np.ndarray:
    """A list, or FIRST:LAST:COUNT: in equal steps for fields with an end at zero, and otherwise in
    equal ratios.

    A last part `:lin` or `:log` chooses.

    >>> grid("--fields", "0:0.2:3", "field").tolist(), grid("--fields", "1:4:3", "field").tolist()
    ([0.0, 0.1, 0.2], [1.0, 2.0, 4.0])
    """
    if ":" not in text:
        return np.array(quantities(option, text, kind))
    parts = [part.strip() for part in text.split(":")]
    scale = parts.pop().lower()[:3] if parts[-1].lower() in _SCALES else None
    last_part = re.fullmatch(r"([0-9]+)\s*([A-Za-z]\w*)?", parts[-1]) if len(parts) == 3 else None
    unit = (last_part[2] or "") if last_part else ""  # of the ends, as in 0:30:7T
    if last_part is None or int(last_part[1]) < 2 or (unit and _unit_size(unit, kind) is None):
        raise ValueError(
            f"{option} takes FIRST:LAST:COUNT with a count from 2, such as 0.5:5:11, got {text!r}"
        )
    count = int(last_part[1])
    if count > _MOST_GRID_POINTS:
        raise ValueError(
            f"{option} takes a count up to the limit of {_MOST_GRID_POINTS:,}, got {count:,}"
        )

    ends = quantities(option, f"{parts[0]},{parts[1]} {unit}".strip(), kind)
    if len(ends) != 2:
        raise ValueError(
            f"{option} takes FIRST:LAST:COUNT with decimal points, such as 0.5:5:11, got {text!r}"
        )
    if scale == "lin" or (scale is None and kind == "field" and 0.0 in ends):
        return np.linspace(ends[0], ends[1], count)
    if min(ends) <= 0.0:
        raise ValueError(
            f"{option} needs positive ends on a log scale, got {text!r}. Add :lin for equal steps"
        )
    return np.geomspace(ends[0], ends[1], count)


def distinct_fields(text: str) -> np.ndarray:
    if len(np.unique(strengths := grid("--fields", text, "field"))) < len(strengths):
        raise ValueError(f"--fields holds a field twice, in {text!r}")
    return strengths


def _typed_field_units(text: str) -> list[str]:
    """The names of the units of field that stand in a text, in their order."""
    words = re.findall(r"[Bb]0|[A-Za-z]+", text)
    units = [field_units.find(word) for word in words]
    return [unit.name for unit in units if unit is not None]


def has_field_unit(text: str) -> bool:
    return bool(_typed_field_units(text))


def unit_of(fields: str) -> str:
    """The name of the unit in which to show fields: that in which they were typed. Of several, the
    last but B0.

    `jm.plot` takes the name as its `field_unit`, and `field_units.named` gives its `.size` and
    `.format`.

    >>> unit_of("0:300kG:4"), unit_of("0.1:1:4:log")
    ('kG', 'B0')
    """
    laboratory_units = [name for name in _typed_field_units(fields) if name != "B0"]
    return laboratory_units[-1] if laboratory_units else "B0"


def refuse_tesla(
    model: jm.AbstractModel, positions: Real, strengths: Real | list[float], *texts: str
) -> None:
    """Refuse fields that were typed without a unit, are beyond the model, and would not be in
    tesla.
    """
    strongest = float(np.abs(strengths).max())
    if strongest <= 1.0 or has_field_unit(" ".join(texts)):
        return
    with warnings.catch_warnings(action="error", category=BasisWarning):
        try:
            if isinstance(model, AbstractAbInitio):
                model.energy(positions, strongest)
        except BasisWarning as warning:
            raise ValueError(
                f"{str(warning).partition(' In Python')[0]} If not, write {strongest:g}B0"
            ) from None
        except ValueError:  # the work itself will meet it, and say where
            return
    if isinstance(model, jm.AbstractSurface):
        field = np.array([0.0, 0.0, strongest])
        status = jm.Status(
            int(model.check_start(*on_device((positions, np.zeros(np.shape(positions)), field))))
        )
        if slip := likely_mistake(model, np.asarray(positions), field, status):
            raise ValueError(slip.partition(" In Python")[0])


def _named(what: str, text: str, choices: dict[str, Choice]) -> Choice | jm.AbstractPropagator:
    """One of `choices`, in any letter case, or else the propagator in a file."""
    for name, choice in choices.items():
        if name.lower() == text.strip().lower():
            return choice
    if Path(text).is_file():
        return jm.load_propagator(text)
    raise ValueError(f"unknown {what} {text!r}: it is not a file, nor one of {', '.join(choices)}")


def propagator(name: str, scheme: str | None) -> jm.AbstractPropagator:
    """A file gives a whole propagator.

    As a scheme it lends its coefficients, and its settings to its own kind.
    """
    kind = _named("propagator", name, registry.PROPAGATORS)
    if not isinstance(kind, type):
        if scheme is not None:
            raise ValueError(f"{name} brings its own scheme: leave --scheme out")
        return kind
    source = _named("scheme", scheme or "VV", SCHEMES)
    if isinstance(source, jm.Scheme):
        return kind(source)
    return source if type(source) is kind else kind(source.scheme)


def propagator_in(scheme: str | None) -> str | None:
    """The kind of propagator that a scheme was tuned for, if it was."""
    source = _named("scheme", scheme or "VV", SCHEMES)
    if any(source is tuned for tuned in (jm.schemes.TUNED_100, jm.schemes.TUNED_1000)):
        return "ExactKick"
    return None if isinstance(source, jm.Scheme) else type(source).__name__


def tabulated_model(
    path: Path, atoms: str | None, charge: int | None, any_field: bool, isotopes: str | None = None
) -> jm.AbstractSurface:
    """A saved surface, a shipped one by its name, or a user's table."""
    surface = _stored_surface(path, atoms, charge, any_field)
    return surface if isotopes is None else surface.with_masses(isotopes)


def _stored_surface(
    path: Path, atoms: str | None, charge: int | None, any_field: bool
) -> jm.AbstractSurface:
    if path.suffix.lower() != ".json" and (path.suffix or path.is_file()):
        return jm.read_table(path, atoms, charge=charge)
    if atoms is not None or charge is not None:
        raise ValueError(f"{path} records its own atoms and charge: leave --atoms and --charge out")
    if not path.exists() and is_name(path) and not is_shipped(path):
        raise ValueError(
            f"{path} names a molecule, but this command needs a surface. Make one with `jaxmag fit`, for up to eight "
            "atoms; `jaxmag modes` gives the harmonic lines of a molecule of any size"
        )
    if not path.exists() and not path.suffix and not is_shipped(path):
        raise FileNotFoundError(
            f"{path} is no file, nor one of the surfaces that come with jaxmag: {', '.join(SHIPPED)}. Nor is it a "
            f"molecule that jaxmag knows by name. {catalogue.suggestion(str(path))}".strip()
        )
    surface = jm.load_surface(path)
    return surface.at_any_field() if any_field else surface


def own_fields(surface: jm.AbstractSurface) -> np.ndarray | None:
    """Strengths that cover those at which a surface holds, unless it holds at any."""
    if isinstance(surface, jm.FittedSurface):
        return np.unique(np.linspace(*surface.fields, 11))
    samples = surface.samples if isinstance(surface, jm.AbstractTable) else None
    return None if samples is None else np.atleast_1d(samples.field)
