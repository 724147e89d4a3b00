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
from jaxmag.tuning.result import Tuning

VERSION = 1


def describe_propagator(propagator: AbstractPropagator) -> dict[str, object]:
    """The kind, the coefficients and the settings, as JSON holds them."""
    if isinstance(propagator, Langevin):
        bath = {
            name: np.asarray(vars(propagator)[name]).tolist()
            for name in ("temperature", "friction", "seed")
        }
        return {**describe_propagator(propagator.propagator), "thermostat": bath}
    values = {"a": propagator.scheme.a, "b": propagator.scheme.b}
    values |= {name: vars(propagator)[name] for name in SETTINGS if name in vars(propagator)}
    if not is_listed(propagator):
        values["parameters"] = np.concatenate(
            [np.ravel(leaf) for leaf in jax.tree.leaves(propagator)]
        )
    return {
        "propagator": type(propagator).__name__,
        **{name: np.asarray(x).tolist() for name, x in values.items()},
    }


def save_propagator(
    path: PathLike, result: Unchecked[Tuning | AbstractPropagator], *, overwrite: bool = False
) -> None:
    """Save a propagator, or a result of `tune` with the fields, the step and the errors that it was
    tuned for.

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
        errors = {
            f"{prefix}{name}_error": [float(x) if np.isfinite(x) else None for x in values]
            for prefix, both in (("", result.errors), ("given_", result.given_errors))
            for name, values in both._asdict().items()
        }
        content["tuned_for"] = {
            "fields": result.fields.tolist(),
            "dt": result.dt,
            "steps": result.steps,
            **errors,
        }
    write_document(Path(path), "propagator", VERSION, content, overwrite)


def load_propagator(path: PathLike) -> AbstractPropagator:
    """The propagator in a file from `save_propagator` or `jaxmag tune`.

    Args:
        path: The JSON file.

    Returns:
        The propagator, with its scheme and its settings.
    """
    with read_document(Path(path), "propagator", VERSION) as content:
        if unknown := set(content) - {
            "format",
            "version",
            "propagator",
            "a",
            "b",
            "tuned_for",
            *SETTINGS,
        }:
            raise ValueError(f"unknown entry {min(unknown)!r}")
        if not isinstance(name := content["propagator"], str) or name not in PROPAGATORS:
            raise ValueError(f"unknown propagator {name!r}: choose from {', '.join(PROPAGATORS)}")
        options = {option: content[option] for option in SETTINGS if option in content}
        if not isinstance(options.get("use_expm", False), bool):
            raise ValueError("use_expm must be true or false")
        return PROPAGATORS[name](Scheme(content["a"], content["b"]), **options)
