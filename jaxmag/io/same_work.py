"""The one check before a run, a table or a fit is resumed: the same settings, and a model with the
same values.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.interface import AbstractModel


class Values(NamedTuple):
    """A model's results at some points, which must include one in the strongest field of the work."""

    energy: np.ndarray | float
    forces: np.ndarray | None
    curvature: np.ndarray | None
    dipole: np.ndarray | None


def refuse_both(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise ValueError("resume keeps the file and overwrite replaces it: ask for only one")


def as_begun(model: AbstractModel, description: object) -> AbstractModel:
    """`model` with the meaning that its defaults had when the work with this `description` was
    begun.
    """
    return model.as_begun(str(description)) if isinstance(model, AbstractAbInitio) else model


def require_same_settings(path: Path, old: Mapping, new: Mapping, names: Iterable[str]) -> None:
    """NaN among the old numbers, which a run that failed at its start has left, matches any."""
    for name in names:
        was, now = old.get(name), new[name]
        if isinstance(was, np.ndarray):
            if (
                was.shape != np.shape(now)
                or not (np.isclose(was, now, 1e-10, 1e-12) | np.isnan(was)).all()
            ):
                raise ValueError(f"{path} cannot be resumed: it differs in the {name}")
        elif was != now:
            raise ValueError(
                f"{path} cannot be resumed: it differs in the {name}, which was {was}, not {now}"
            )


def require_same_values(path: Path, model: AbstractModel, stored: Values, now: Values) -> None:
    """What was not stored is not compared.

    The bounds leave room for the noise of an iteration, and no more.
    """
    # a program of any precision
    outside = not model.differentiable_forces and not isinstance(model, AbstractAbInitio)
    bounds = ((1e-10, 1e-12), (1e-6, 1e-8), (1e-6, 1e-8), (1e-6, 1e-6))
    for name, was, new, (relative, least) in zip(Values._fields, stored, now, bounds, strict=True):
        if was is None or not np.size(was):
            continue
        change = (
            np.inf
            if new is None or np.shape(new) != np.shape(was)
            else np.abs(np.subtract(new, was)).max()
        )
        if not change <= relative * np.abs(was).max() + least + outside * (
            1e-7 if name == "energy" else 1e-5
        ):
            raise ValueError(
                f"{path} cannot be resumed: it was begun with another model. It differs in the model's {name}"
                + (f", by {change:.1e} in atomic units" if np.isfinite(change) else "")
            )
