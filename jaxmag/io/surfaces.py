"""Surface files, and the surfaces that come with jaxmag.

A file is a JSON document that is usually in one of two forms: a "table" of a diatomic in one field,
whose entries are in `tabulated.py`, or a "fit", whose entries are in `fitted.py`. It is saved as
its points are computed, so it may be unfinished.

Version 4 added the forms "curve", "composite" and "refined", whose entries are in `derived.py`. A
table and a fit have not changed, so they are still written as version 3.
"""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.aliases import PathLike, Unchecked
from jaxmag.fitting import tabulation
from jaxmag.io import derived
from jaxmag.io.files import read_document, write_document
from jaxmag.io.fitted import read_sampling, read_surface, surface_entries
from jaxmag.io.geometry import catalogue
from jaxmag.io.same_work import claimed_for
from jaxmag.io.table import write_table
from jaxmag.io.tabulated import read_samples, sample_entries
from jaxmag.models.curve import PotentialCurve
from jaxmag.models.derived.interface import AbstractDerivedModel, Surface
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.surface import AbstractSurface
from jaxmag.models.tables.interface import AbstractTable

VERSION = 4
_SAMPLED_VERSION = 3  # that of a table and a fit
_MAKERS = {"table": "tabulation", "fit": "fit"}  # each form, and the work that makes it
_DATA = Path(__file__).parents[1] / "data"
SHIPPED = {
    "H2O": "water.json",
    "water": "water.json",
    "HeH+": "heh_plus.json",
    "H2": "h2.json",
    "H2-wide": "h2_wide.json",
    "HeH+-wide": "heh_plus_wide.json",
}


def write_surface(
    path: Path, form: str, entries: Mapping[str, object], overwrite: bool = True
) -> None:
    version = _SAMPLED_VERSION if form in _MAKERS else VERSION
    write_document(path, "surface", version, {"form": form, **entries}, overwrite)


def form_of(content: Mapping) -> str:
    """Which form a file has. Version 1 knew only tables."""
    form = "table" if content["version"] == 1 else content["form"]
    forms = [*_MAKERS, *derived.FORMS] if content["version"] > _SAMPLED_VERSION else [*_MAKERS]
    if form not in forms:
        raise ValueError(f"the form must be one of {', '.join(forms)}, got {form!r:.40}")
    return form


def last_surface(content: Mapping) -> FittedSurface | None:
    """The surface of a finished fit, or the one that the fit had before it was extended."""
    if "earlier" in content:
        return read_surface({"version": content["version"], **content["earlier"]})
    return read_surface(content) if "fit" in content else None


def save_surface(path: PathLike, surface: Unchecked[Surface], *, overwrite: bool = False) -> None:
    """Save a surface with its method, its fields and its points, and for a fit its errors.

    Args:
        path: A name in .json. A name in .csv gives an in-plane table for `read_table`.
        surface: A result of `fit_surface`, `tabulate`, `load_surface` or `read_curve`. Or a
            `Composite` or a model from `refine` that is made of those.
        overwrite: Whether to replace a file that exists.
    """
    path = Path(path)
    as_table = path.suffix.lower() == ".csv"
    if isinstance(surface, PotentialCurve | AbstractDerivedModel):
        if as_table:
            raise ValueError("a CSV table holds a tabulation only: save this model as .json")
        entries = derived.model_entries(surface)
        write_surface(path, str(entries.pop("form")), entries, overwrite)
        return
    if isinstance(surface, FittedSurface) and not as_table:
        write_surface(path, "fit", surface_entries(surface), overwrite)
        return
    if as_table and isinstance(surface, AbstractSurface) and not surface.in_plane:
        raise ValueError("a CSV table holds an in-plane surface only: save this one as .json")
    if not isinstance(surface, AbstractTable) or surface.samples is None:
        raise ValueError(
            "only a result of fit_surface, tabulate or load_surface can be saved as a surface"
        )
    particles = {"masses": np.asarray(surface.masses), "charges": np.asarray(surface.charges)}
    samples = dataclasses.replace(surface.samples, **particles)  # type: ignore[arg-type]
    if as_table:
        write_table(path, samples, overwrite)
    else:
        write_surface(path, "table", sample_entries(samples), overwrite)


class _Shipped(NamedTuple):
    file: Path
    isotopes: tuple[str, ...] = ()


def _shipped(name: PathLike) -> _Shipped | None:
    """The shipped surface of this name, or of the molecule whose isotopologue it names."""
    if os.path.isfile(name):
        return None
    files = {known.lower(): _DATA / file for known, file in SHIPPED.items()}
    text = os.fspath(name)
    if text.lower() in files:
        return _Shipped(files[text.lower()])

    suffix = "-wide" if text.lower().endswith("-wide") else ""
    molecule = catalogue.find(text[: len(text) - len(suffix)])
    if molecule is None or molecule.typed is None or molecule.is_ionized:
        return None
    file = files.get(molecule.name.lower() + suffix)
    return None if file is None else _Shipped(file, molecule.typed.atoms)


def is_shipped(name: PathLike) -> bool:
    """Whether `name` is no file, but the name of a surface that comes with jaxmag."""
    return _shipped(name) is not None


def load_surface(path: PathLike) -> Surface:
    """The model in a surface file, or one that comes with jaxmag.

    Args:
        path: A file from `fit_surface`, `tabulate` or `save_surface`. Or a name: "H2O" (or "water")
            is RHF/cc-pVDZ up to 0.2 B0, "HeH+" is RHF with uncontracted aug-cc-pVTZ up to 1 B0, and
            "H2" is FCI/cc-pVTZ up to 1 B0. "H2-wide" and "HeH+-wide" are FCI/cc-pVTZ with the DBOC
            up to 1 B0, over the range that `levels` needs. Their isotopologues go by name too:
            "D2O", "HD-wide" or "3HeH+".

    Returns:
        A fitted surface, which holds over its range of fields, or a tabulated one, which holds at
        its one strength. A curve, a `Composite` and a refined model come back as they were saved.
    """
    shipped = _shipped(path)
    if shipped is not None and shipped.isotopes:
        return load_surface(shipped.file).with_masses(shipped.isotopes)
    file = Path(path) if shipped is None else shipped.file
    if not file.suffix and not file.exists():
        raise FileNotFoundError(
            f"{path} is no file, nor one of the surfaces that come with jaxmag: "
            f"{', '.join(SHIPPED)}"
        )
    with read_document(file, "surface", VERSION) as content:
        if form_of(content) in derived.FORMS:
            return derived.read_model(content)
        is_fit = form_of(content) == "fit"
        surface = last_surface(content) if is_fit else None
        if surface is not None:
            if "fit" not in content:
                warnings.warn(
                    f"{path} is being extended, or was interrupted: this is its earlier surface",
                    stacklevel=2,
                )
            return surface
        if is_fit:
            n_done = read_sampling(content).evaluations
        else:
            samples = read_samples(content)

    # These errors are raised outside the block, which would put the file's name before them.
    if is_fit:
        raise ValueError(f"{path} is unfinished, with {n_done} points: repeat its fit with resume")
    n_done = len(samples.energies)
    n_points = len(samples.geometries())
    if n_done < n_points:
        raise ValueError(
            f"{path} is unfinished, with {n_done} of {n_points} points: repeat its tabulation "
            "with resume"
        )
    return tabulation.spline_surface(samples)


def claimed(
    path: PathLike | None, form: str, resume: bool, overwrite: bool
) -> AbstractContextManager[tuple[Path | None, bool]]:
    """`claimed_for` the work that makes a surface of this `form`."""
    file = None if path is None else Path(path)
    if file is not None and file.suffix.lower() == ".csv":
        raise ValueError(
            f"a {_MAKERS[form]} is saved as .json; an in-plane table can be exported from it as CSV"
        )
    return claimed_for(_MAKERS[form], file, resume, overwrite)
