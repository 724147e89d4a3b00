"""The one check before a run, a table or a fit is resumed.

The settings must be the same, and the model must give the same values.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.io.files import refuse_existing
from jaxmag.io.journal import sole_writer
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.interface import AbstractModel


class Values(NamedTuple):
    """A model's results at some points, one of them in the strongest field of the work."""

    energy: np.ndarray | float
    forces: np.ndarray | None
    curvature: np.ndarray | None
    dipole: np.ndarray | None


class _Tolerance(NamedTuple):
    """How far a value may be from the stored one. The parts add up, and are in atomic units."""

    relative: float  # of the largest stored value
    absolute: float
    outside: float  # for an outside program, whose precision is not known


# Tuned to leave room for the noise of an iteration, and no more.
_TOLERANCES = {
    "energy": _Tolerance(relative=1e-10, absolute=1e-12, outside=1e-7),
    "forces": _Tolerance(relative=1e-6, absolute=1e-8, outside=1e-5),
    "curvature": _Tolerance(relative=1e-6, absolute=1e-8, outside=1e-5),
    "dipole": _Tolerance(relative=1e-6, absolute=1e-6, outside=1e-5),
}


def refuse_both(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise ValueError("resume keeps the file and overwrite replaces it: ask for only one")


@contextmanager
def claimed_for(
    work: str, file: Path | None, resume: bool, overwrite: bool
) -> Iterator[tuple[Path | None, bool]]:
    """Keep other writers from the `file` of some `work`, such as "fit".

    The block gets the file, and whether to resume from it.
    """
    refuse_both(resume, overwrite)
    if file is None:
        if resume:
            raise ValueError(f"resume needs the path of the interrupted {work}")
        yield None, False
        return
    with sole_writer(file):
        resuming = resume and file.exists()
        if not resuming:
            refuse_existing(file, overwrite, "resume it, ")
        yield file, resuming


def as_begun(model: AbstractModel, description: object) -> AbstractModel:
    """`model` with the defaults that held when the work with this `description` was begun."""
    return model.as_begun(str(description)) if isinstance(model, AbstractAbInitio) else model


def require_same_settings(path: Path, old: Mapping, new: Mapping, names: Iterable[str]) -> None:
    """Raise unless `old` and `new` agree in each of `names`; arrays need only agree to rounding.

    NaN among the old numbers, which a run that failed at its start has left, matches any.
    """
    for name in names:
        was = old.get(name)
        now = new[name]
        refusal = f"{path} cannot be resumed: it differs in the {name}"
        if isinstance(was, np.ndarray):
            if was.shape != np.shape(now):
                raise ValueError(refusal)
            agrees = np.isclose(was, now, rtol=1e-10, atol=1e-12) | np.isnan(was)
            if not agrees.all():
                raise ValueError(refusal)
        elif was != now:
            raise ValueError(f"{refusal}, which was {was}, not {now}")


def require_same_values(path: Path, model: AbstractModel, stored: Values, now: Values) -> None:
    """Raise unless the model `now` gives the `stored` values, as far as any were stored."""
    is_outside = not model.differentiable_forces and not isinstance(model, AbstractAbInitio)
    for name, old, new in zip(Values._fields, stored, now, strict=True):
        if old is None or not np.size(old):
            continue
        change = np.inf
        if new is not None and np.shape(new) == np.shape(old):
            change = np.abs(np.subtract(new, old)).max()

        tolerance = _TOLERANCES[name]
        allowed = tolerance.relative * np.abs(old).max() + tolerance.absolute
        if is_outside:
            allowed += tolerance.outside
        if not change <= allowed:  # NaN fails too
            amount = f", by {change:.1e} in atomic units" if np.isfinite(change) else ""
            raise ValueError(
                f"{path} cannot be resumed: it was begun with another model. It differs in the "
                f"model's {name}{amount}"
            )
