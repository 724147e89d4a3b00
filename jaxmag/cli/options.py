"""Options that several commands share, and the step, propagator or surface that they choose."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
import typer

import jaxmag as jm
from jaxmag.aliases import Real
from jaxmag.checks import on_device
from jaxmag.cli import parse
from jaxmag.io.geometry import catalogue, is_name
from jaxmag.io.surfaces import SHIPPED, is_shipped
from jaxmag.london.calculation import BasisWarning
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.curve import PotentialCurve
from jaxmag.models.derived.interface import Surface, field_source
from jaxmag.models.input_mistakes import likely_mistake
from jaxmag.propagators import registry

Choice = TypeVar("Choice")

PROPAGATORS = ", ".join(registry.PROPAGATORS)
SCHEMES = {name: value for name, value in vars(jm.schemes).items() if isinstance(value, jm.Scheme)}
_DEFAULT_STEP = "0.1fs"
_FIELDS_OF_A_FIT = 11  # that stand for its range

SchemeOption = Annotated[
    str | None,
    typer.Option(
        help=f"Splitting coefficients: {', '.join(SCHEMES)}, or a file from `jaxmag tune`. VV by "
        "default."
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
        help="Fields along z, in B0 or with a unit (T, mT, kT, G, kG, MG): a list, or "
        "FIRST:LAST:COUNT, in equal steps from 0 or with a last :lin."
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
    """Decorate a command whose arguments include dataclasses, so that commands can share options.

    Typer sees each field of such a dataclass as an option, and the command gets them as one object.
    """
    groups: dict[str, type] = {}
    shown: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        annotation = parameter.annotation
        if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
            groups[name] = annotation
            shown += inspect.signature(annotation).parameters.values()
        else:
            shown.append(parameter)

    @functools.wraps(command)
    def expanded(**given: object) -> None:
        for name, group in groups.items():
            members = inspect.signature(group).parameters
            values = {member: given.pop(member) for member in members if member in given}
            given[name] = group(**values)
        command(**given)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in shown]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    vars(expanded)["__signature__"] = inspect.Signature(keywords)
    return expanded


def refuse_unused(kind: str, **given: object) -> None:
    """Raise for the first option that was given, since none of them applies to `kind`."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}")


def require_picture_name(option: str, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{option} takes a name in .png, .pdf or .svg, got {path}")


def time_step(
    stages: int, dt: str | None, per_step: str | None, per_stage: str | None, *, dt_means: str
) -> float:
    """The whole step of a scheme of `stages` stages.

    `dt_means` is "step" or "stage": what --dt is in this command.
    """
    spellings = {"--dt": dt, "--dt-per-step": per_step, "--dt-per-stage": per_stage}
    given = {option: text for option, text in spellings.items() if text is not None}
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} both set the step: give one of them")
    option, text = given.popitem() if given else ("--dt", _DEFAULT_STEP)
    time = parse.positive_time(option, text)
    is_per_stage = option == "--dt-per-stage" or (option == "--dt" and dt_means == "stage")
    return time * stages if is_per_stage else time


def step_in_words(step: float, stages: int) -> str:
    """The step as commands print it.

    >>> step_in_words(0.6 * jm.units.fs, 6)
    '0.6 fs (6 stages of 0.1 fs)'
    """
    length = step / jm.units.fs
    if stages == 1:
        return f"{length:.6g} fs"
    return f"{length:.6g} fs ({stages} stages of {length / stages:.6g} fs)"


def refuse_tesla(
    model: jm.AbstractModel, positions: Real | None, strengths: Real | list[float], *texts: str
) -> None:
    """Refuse fields that were probably meant in tesla.

    Those were typed without a unit in `texts`, and as B0 are beyond the model's basis or range.
    """
    strongest = float(np.abs(strengths).max())
    if positions is None or strongest <= 1.0 or parse.has_field_unit(" ".join(texts)):
        return
    with warnings.catch_warnings(action="error", category=BasisWarning):
        try:
            if isinstance(model, AbstractAbInitio):
                model.energy(positions, strongest)
        except BasisWarning as warning:
            cause = str(warning).partition(" In Python")[0]
            raise ValueError(f"{cause} If not, write {strongest:g}B0") from None
        except ValueError:  # the work itself will meet it, and say where
            return
    if isinstance(field_source(model), jm.AbstractSurface):
        field = np.array([0.0, 0.0, strongest])
        at_rest = np.zeros(np.shape(positions))
        start = on_device((positions, at_rest, field))
        status = jm.Status(int(model.check_start(*start)))
        mistake = likely_mistake(model, np.asarray(positions), field, status)
        if mistake:
            raise ValueError(mistake.partition(" In Python")[0])


def _named(what: str, text: str, choices: dict[str, Choice]) -> Choice | jm.AbstractPropagator:
    """One of `choices`, in any letter case, or else the propagator in a file."""
    for name, choice in choices.items():
        if name.lower() == text.strip().lower():
            return choice
    if Path(text).is_file():
        return jm.load_propagator(text)
    raise ValueError(f"unknown {what} {text!r}: it is not a file, nor one of {', '.join(choices)}")


def propagator(name: str, scheme: str | None) -> jm.AbstractPropagator:
    """The propagator of --propagator and --scheme, each of which is a name or a file.

    A file as --propagator is taken whole. As --scheme it lends its coefficients, and to a
    propagator of its own kind also its other settings.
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
) -> Surface:
    """A saved surface, a shipped one by its name, or a user's table."""
    surface = _stored_surface(path, atoms, charge, any_field)
    return surface if isotopes is None else surface.with_masses(isotopes)


def _stored_surface(path: Path, atoms: str | None, charge: int | None, any_field: bool) -> Surface:
    if path.suffix.lower() != ".json" and (path.suffix or path.is_file()):
        return jm.read_table(path, atoms, charge=charge)
    if atoms is not None or charge is not None:
        raise ValueError(f"{path} records its own atoms and charge: leave --atoms and --charge out")
    if not path.exists() and is_name(path) and not is_shipped(path):
        raise ValueError(
            f"{path} names a molecule, but this command needs a surface. Make one with `jaxmag "
            "fit`, for up to eight atoms; `jaxmag modes` gives the harmonic lines of a molecule "
            "of any size"
        )
    if not path.exists() and not path.suffix and not is_shipped(path):
        raise FileNotFoundError(
            f"{path} is no file, nor one of the surfaces that come with jaxmag: "
            f"{', '.join(SHIPPED)}. Nor is it a molecule that jaxmag knows by name. "
            f"{catalogue.suggestion(str(path))}".strip()
        )
    surface = jm.load_surface(path)
    return surface.at_any_field() if any_field else surface


def own_fields(model: Surface) -> np.ndarray | None:
    """Strengths that cover those at which a surface holds, unless it holds at any."""
    surface = field_source(model)
    if isinstance(surface, PotentialCurve):
        return np.zeros(1)
    if isinstance(surface, jm.FittedSurface):
        return np.unique(np.linspace(*surface.fields, _FIELDS_OF_A_FIT))
    samples = surface.samples if isinstance(surface, jm.AbstractTable) else None
    return None if samples is None else np.atleast_1d(samples.field)
