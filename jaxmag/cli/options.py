"""Arguments that several commands share, and their translation from text."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jaxmag as jm
from jaxmag.io.propagators import KINDS

_SCHEMES = {name: value for name, value in vars(jm.schemes).items() if isinstance(value, jm.Scheme)}
# The unit "" is that of a bare number. A time has none, since "0.1" could well mean fs or atomic units.
_UNITS = {
    "time": {"fs": jm.units.fs, "ps": jm.units.ps, "ns": 1e3 * jm.units.ps, "as": 1e-3 * jm.units.fs, "au": 1.0},
    "field": {"": 1.0, "B0": 1.0, "au": 1.0, "T": jm.units.tesla, "kT": 1e3 * jm.units.tesla},
    "temperature": {"": 1.0, "K": 1.0},
    "length": {"": 1.0, "bohr": 1.0, "au": 1.0, "A": jm.units.angstrom, "angstrom": jm.units.angstrom},
}
_QUANTITY = re.compile(r"\s*([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)\s*([A-Za-z]\w*)?\s*")

SchemeOption = Annotated[
    str | None,
    typer.Option(help=f"Splitting coefficients: {', '.join(_SCHEMES)}, or a file from `jaxmag tune`. VV by default."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output that already exists.")]
Resume = Annotated[bool, typer.Option("--resume", help="Continue where the same command was interrupted.")]
Charge = Annotated[int | None, typer.Option(help="Total charge of the molecule; 0 by default.")]
Spin = Annotated[
    float, typer.Option("--spin-projection", "--spin", help="M_S along the field: 0 is RHF; -1 is the lowest triplet.")
]
Uncontracted = Annotated[bool, typer.Option("--uncontracted", help="Uncontract the basis set.")]


def quantities(option: str, text: str, kind: str) -> list[float]:
    """Numbers apart by commas, in atomic units. A unit on the last number alone holds for all of them."""
    known = {name.lower(): factor for name, factor in _UNITS[kind].items()}
    matches = [_QUANTITY.fullmatch(part) for part in re.split(r",|(?<=[\w.])\s+(?=[-+.0-9])", text.strip(" ()[]"))]
    pairs = [(float(m[1].lower().replace("d", "e")), (m[2] or "").lower()) for m in matches if m]
    if len(pairs) == len(matches) and not any(unit for _, unit in pairs[:-1]):
        pairs = [(number, pairs[-1][1]) for number, _ in pairs]
    if len(pairs) < len(matches) or not all(unit in known and math.isfinite(number) for number, unit in pairs):
        names = ", ".join(filter(None, _UNITS[kind]))
        raise ValueError(f"{option} takes a number with a unit of {kind} ({names}), got {text!r}")
    return [number * known[unit] for number, unit in pairs]


def quantity(option: str, text: str, kind: str) -> float:
    if len(values := quantities(option, text, kind)) != 1:
        raise ValueError(f"{option} takes one number, with a decimal point, got {text!r}")
    return values[0]


def positive_time(option: str, text: str) -> float:
    if (value := quantity(option, text, "time")) <= 0.0:
        raise ValueError(f"{option} must be positive, got {text!r}")
    return value


def field_vector(text: str) -> list[float]:
    if len(values := quantities("--field", text, "field")) not in (1, 3):
        raise ValueError(f"--field takes a strength along z, or three components such as 0,0.1,0.2, got {text!r}")
    return values if len(values) == 3 else [0.0, 0.0, *values]


def grid(option: str, text: str, kind: str) -> np.ndarray:
    """A list, or FIRST:LAST:COUNT for values in geometric steps."""
    if ":" not in text:
        return np.array(quantities(option, text, kind))
    *ends, count = text.split(":")
    values = quantities(option, ",".join(ends), kind)
    if len(values) != 2 or min(values) <= 0.0 or not count.strip().isdecimal() or not 2 <= int(count) <= 10**7:
        raise ValueError(f"{option} takes FIRST:LAST:COUNT with positive ends, such as 0.5:5:11, got {text!r}")
    return np.geomspace(values[0], values[1], int(count))


def _named(what: str, text: str, choices: dict[str, Any]) -> Any:
    """One of `choices`, in any letter case, or else the propagator in a file."""
    for name, choice in choices.items():
        if name.lower() == text.strip().lower():
            return choice
    if Path(text).is_file():
        return jm.load_propagator(text)
    raise ValueError(f"unknown {what} {text!r}: it is not a file, nor one of {', '.join(choices)}")


def propagator(name: str, scheme: str | None) -> Any:
    """A file gives a whole propagator. As a scheme it lends its coefficients, and its settings to its own kind."""
    kind = _named("propagator", name, KINDS)
    if not isinstance(kind, type):
        if scheme is not None:
            raise ValueError(f"{name} brings its own scheme: leave --scheme out")
        return kind
    source = _named("scheme", scheme or "VV", _SCHEMES)
    return source if type(source) is kind else kind(getattr(source, "scheme", source))


def propagator_in(scheme: str | None) -> str | None:
    """The kind of propagator that a scheme was tuned for, if it was."""
    source = _named("scheme", scheme or "VV", _SCHEMES)
    if any(source is tuned for tuned in (jm.schemes.TUNED_100, jm.schemes.TUNED_1000)):
        return "ExactKick"
    return None if isinstance(source, jm.Scheme) else type(source).__name__


def tabulated_model(path: Path, atoms: str | None, charge: int | None, any_field: bool) -> Any:
    """A saved surface or a user's table."""
    if path.suffix.lower() != ".json":
        return jm.read_table(path, atoms, charge=charge)
    if atoms is not None or charge is not None:
        raise ValueError(f"{path} records its own atoms and charge: leave --atoms and --charge out")
    surface = jm.load_surface(path)
    return surface.at_any_field() if any_field else surface
