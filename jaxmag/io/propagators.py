"""The small JSON file that holds a propagator, tuned or not."""

from pathlib import Path

import jax
import numpy as np

from jaxmag.aliases import PathLike, Unchecked
from jaxmag.io.files import read_document, write_document
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.langevin import Langevin
from jaxmag.propagators.registry import PROPAGATORS, SETTINGS, is_listed
from jaxmag.propagators.schemes import Scheme
from jaxmag.tuning.tune import Tuning

VERSION = 1
_ENTRIES = {"format", "version", "propagator", "a", "b", "tuned_for", *SETTINGS}


def describe_propagator(propagator: AbstractPropagator) -> dict[str, object]:
    """The kind, the coefficients and the settings, as JSON holds them.

    A run's file keeps this too, to refuse being resumed with another propagator. So it also
    describes those that cannot be loaded: a thermostat, and a user's own.
    """
    if isinstance(propagator, Langevin):
        thermostat = {
            "temperature": _as_json(propagator.temperature),
            "friction": _as_json(propagator.friction),
            "seed": _as_json(propagator.seed),
        }
        return {**describe_propagator(propagator.propagator), "thermostat": thermostat}

    description = {
        "propagator": type(propagator).__name__,
        "a": _as_json(propagator.scheme.a),
        "b": _as_json(propagator.scheme.b),
    }
    members = vars(propagator)
    description |= {name: _as_json(members[name]) for name in SETTINGS if name in members}
    if not is_listed(propagator):
        arrays = [np.ravel(leaf) for leaf in jax.tree.leaves(propagator)]
        description["parameters"] = _as_json(np.concatenate(arrays))
    return description


def _as_json(value: object) -> object:
    """Lists and Python's own numbers in place of an array."""
    return np.asarray(value).tolist()


def _describe_tuning(tuning: Tuning) -> dict[str, object]:
    """What a propagator was tuned for, with its errors at each field; None for a failed run."""
    description = {"fields": tuning.fields.tolist(), "dt": tuning.dt, "steps": tuning.steps}
    for prefix, errors in (("", tuning.errors), ("given_", tuning.given_errors)):
        for quantity, at_fields in errors._asdict().items():
            numbers = [float(error) if np.isfinite(error) else None for error in at_fields]
            description[f"{prefix}{quantity}_error"] = numbers
    return description


def save_propagator(
    path: PathLike, result: Unchecked[Tuning | AbstractPropagator], *, overwrite: bool = False
) -> None:
    """Save a propagator, or a result of `tune` with its fields, its step and its errors.

    Args:
        path: The JSON file to write.
        result: One of the library's propagators, but not a thermostat; or a `Tuning`.
        overwrite: Whether to replace a file that exists.
    """
    propagator = result.propagator if isinstance(result, Tuning) else result
    if not is_listed(propagator):
        raise TypeError(
            f"only {', '.join(PROPAGATORS)} can be saved, got {type(propagator).__name__}"
        )
    content = describe_propagator(propagator)
    if isinstance(result, Tuning):
        content["tuned_for"] = _describe_tuning(result)
    write_document(Path(path), "propagator", VERSION, content, overwrite)


def load_propagator(path: PathLike) -> AbstractPropagator:
    """The propagator in a file from `save_propagator` or `jaxmag tune`.

    Args:
        path: The JSON file.

    Returns:
        The propagator, with its scheme and its settings.
    """
    with read_document(Path(path), "propagator", VERSION) as content:
        unknown_entries = set(content) - _ENTRIES
        if unknown_entries:
            raise ValueError(f"unknown entry {min(unknown_entries)!r}")

        kind = content["propagator"]
        if not isinstance(kind, str) or kind not in PROPAGATORS:
            raise ValueError(f"unknown propagator {kind!r}: choose from {', '.join(PROPAGATORS)}")

        settings = {name: content[name] for name in SETTINGS if name in content}
        for name, value in settings.items():
            if SETTINGS[name] is bool and not isinstance(value, bool):
                raise ValueError(f"{name} must be true or false")
        return PROPAGATORS[kind](Scheme(content["a"], content["b"]), **settings)
