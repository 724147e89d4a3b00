"""Surface files, and the two ways to make a surface while saving its points as they come."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Array

from jaxmag.aliases import FieldLike, ModelLike, Numbers, PathLike, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_count
from jaxmag.io.files import read_document, refuse_existing, write_document
from jaxmag.io.fitted import campaign_entries, read_campaign, read_surface, surface_entries
from jaxmag.io.journal import sole_writer
from jaxmag.io.table import write_table
from jaxmag.io.tabulated import PLAN, read_samples, sample_entries
from jaxmag.machine import host_cores
from jaxmag.models.diatomic_table import AbstractTable
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.functions import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.surface import AbstractSurface
from jaxmag.surfaces import fitting, tabulation
from jaxmag.surfaces.residuals import warn_of_trouble

VERSION = 2
_MAKERS = {"table": "tabulation", "fit": "fit"}
_DATA = Path(__file__).parents[1] / "data"
SHIPPED = {"H2O": "water.json", "water": "water.json", "HeH+": "heh_plus.json", "H2": "h2.json"}


def _write(path: Path, form: str, entries: Mapping[str, object], overwrite: bool = True) -> None:
    write_document(path, "surface", VERSION, {"form": form, **entries}, overwrite)


def _form(content: Mapping) -> str:
    if (form := "table" if content["version"] == 1 else content["form"]) not in _MAKERS:
        raise ValueError(f"the form must be one of {', '.join(_MAKERS)}, got {form!r:.40}")
    return form


def save_surface(path: PathLike, surface: Unchecked[AbstractSurface], *, overwrite: bool = False) -> None:
    """Save a surface with its method, its fields and its points, and for a fit its errors.

    Args:
        path: A name in .json. A name in .csv gives an in-plane table for `read_table`.
        surface: A result of `fit_surface`, `tabulate` or `load_surface`.
        overwrite: Whether to replace a file that exists.
    """
    as_table = (path := Path(path)).suffix.lower() == ".csv"
    if isinstance(surface, FittedSurface) and not as_table:
        return _write(path, "fit", surface_entries(surface), overwrite)
    if as_table and isinstance(surface, AbstractSurface) and not surface.in_plane:
        raise ValueError("a CSV table holds an in-plane surface only: save this one as .json")
    if not isinstance(surface, AbstractTable) or surface.samples is None:
        raise ValueError("only a result of fit_surface, tabulate or load_surface can be saved as a surface")
    particles = {"masses": np.asarray(surface.masses), "charges": np.asarray(surface.charges)}
    samples = dataclasses.replace(surface.samples, **particles)  # type: ignore[arg-type]
    return (
        write_table(path, samples, overwrite) if as_table else _write(path, "table", sample_entries(samples), overwrite)
    )


def _shipped_file(name: PathLike) -> Path | None:
    found = [file for known, file in SHIPPED.items() if known.lower() == os.fspath(name).lower()]
    return _DATA / found[0] if found and not os.path.isfile(name) else None


def is_shipped(name: PathLike) -> bool:
    """Whether `name` is no file, but the name of a surface that comes with jaxmag."""
    return _shipped_file(name) is not None


def load_surface(path: PathLike) -> AbstractSurface:
    """The model in a surface file, or one that comes with jaxmag.

    Args:
        path: A file from `fit_surface`, `tabulate` or `save_surface`. Or a name: "H2O" (or "water") is RHF/cc-pVDZ up
            to 0.2 B0, "HeH+" is RHF with uncontracted aug-cc-pVTZ up to 1 B0, and "H2" is FCI/cc-pVTZ up to 1 B0.

    Returns:
        A fitted surface, which holds over its range of fields, or a tabulated one, which holds at its one strength.
    """
    file = _shipped_file(path) or Path(path)
    if not file.suffix and not file.exists():
        raise FileNotFoundError(
            f"{path} is no file, nor one of the surfaces that come with jaxmag: {', '.join(SHIPPED)}"
        )
    with read_document(file, "surface", VERSION) as content:
        if _form(content) == "fit" and "fit" in content:
            return read_surface(content)
        samples = read_samples(content) if _form(content) == "table" else None
        evaluations = read_campaign(content).evaluations if samples is None else 0
    if samples is None:
        raise ValueError(f"{path} is unfinished, with {evaluations} points: repeat its fit with resume")
    if (done := len(samples.energies)) < (total := len(samples.geometries())):
        raise ValueError(f"{path} is unfinished, with {done} of {total} points: repeat its tabulation with resume")
    return tabulation.spline_surface(samples)


@contextmanager
def _claimed(path: PathLike | None, form: str, resume: bool, overwrite: bool) -> Iterator[tuple[Path | None, bool]]:
    """The file of this process alone, and whether it holds work to go on with."""
    if path is None:
        if resume:
            raise ValueError(f"resume needs the path of the interrupted {_MAKERS[form]}")
        yield None, False
        return
    if (file := Path(path)).suffix.lower() == ".csv":
        raise ValueError(f"a {_MAKERS[form]} is saved as .json; an in-plane table can be exported from it as CSV")
    with sole_writer(file):
        if not (resuming := resume and file.exists()):
            refuse_existing(file, overwrite, "resume it, ")
        yield file, resuming


def _require_same(path: Path, old: Mapping, new: Mapping, names: tuple[str, ...]) -> None:
    for name in names:
        was, now = old[name], new[name]
        if isinstance(was, np.ndarray):
            same = was.shape == now.shape and np.allclose(was, now, 1e-12, 0.0)
        else:
            same = was == now
        if not same:
            label, value = {"start": "positions", "seed": "key"}.get(name, name), f" ({was!s:.80})" * (name != "seed")
            raise ValueError(f"{path} cannot be resumed: it was begun with other {label}{value}")


def tabulate(
    model: ModelLike,
    *,
    field: FieldLike,
    bond_lengths: Numbers | None = None,
    angles: Unchecked[int | None] = None,
    path: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> AbstractTable:
    """Turn a two-atom model into a spline surface at one field strength. For a range of them, see `fit_surface`.

    Args:
        model: Any model of two atoms, such as `HartreeFock`.
        field: A number or a 3-vector, of which only the strength counts.
        bond_lengths: In bohr; by default 49 from 0.55 to 3.5 times the sum of the covalent radii.
        angles: None gives the paper's in-plane form. A number of angles to the field, such as 8, gives the
            three-dimensional form.
        path: A file in .json, to which the points are saved as they come.
        resume: Whether to continue the tabulation in `path`, if there is one.
        overwrite: Whether to replace a file that exists.
        progress: Whether to show a bar.

    Returns:
        A surface, with dipoles if the model gives them.
    """
    adapted = as_model(model)
    samples = tabulation.empty_samples(adapted, field, bond_lengths, angles)
    with _claimed(path, "table", resume, overwrite) as (file, resuming):
        if file is not None and resuming:
            with read_document(file, "surface", VERSION) as content:
                if _form(content) != "table":
                    raise ValueError("it holds a fit, which a tabulation cannot resume")
                planned, samples = samples, read_samples(content)
            _require_same(file, vars(samples), vars(planned), ("method", "symbols", *PLAN))
        elif file is not None:
            _write(file, "table", sample_entries(samples))
        write = None if file is None else lambda so_far: _write(file, "table", sample_entries(so_far))
        samples = tabulation.complete(adapted, samples, write, progress)
    return tabulation.spline_surface(samples)


def fit_surface(
    model: ModelLike,
    positions: PositionsLike | None = None,
    *,
    fields: Numbers,
    key: Unchecked[Array],
    max_energy: ScalarLike = 0.02,
    path: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    dboc: Unchecked[bool] = False,
    max_points: Unchecked[int | None] = None,
    workers: Unchecked[int | None] = None,
    progress: bool = True,
) -> FittedSurface:
    """Turn a model of 2 to 4 atoms into a fast, differentiable one, for every orientation and a range of fields.

    The fit chooses its own points and terms, and follows the electronic state that the model has at `positions` in
    the weakest field along z. A poor fit gives a warning that says where it is poor. `FittedSurface` has the equations.

    Args:
        model: Any model of a free molecule, such as `HartreeFock`.
        positions: A geometry (N, 3) near the minimum, in bohr; by default the model's own.
        fields: The weakest and the strongest field `(low, high)`, in B0. `low` may be 0.
        key: A JAX random key, for the choice of points.
        max_energy: How far above the minimum the surface must hold, in hartree. 0.02 is 6.3 kT at 1000 K.
        path: A file in .json, to which the points are saved as they come, and the surface at the end.
        resume: Whether to continue the fit in `path`, if there is one. A larger `max_points` extends a finished fit.
        overwrite: Whether to replace a file that exists.
        dboc: Whether to add the diagonal Born-Oppenheimer correction to the energy. It needs an ab initio model.
        max_points: The most evaluations of the model: by default 400, 600 and 2,000 for two, three and four atoms.
            About half are used if that is accurate enough.
        workers: How many threads evaluate the model. By default there is one for each core, but only one for a plain
            object, which may not be safe in threads.
        progress: Whether to show bars.

    Returns:
        The surface, with its `.geometry`, `.errors` and `.evaluations`.
    """
    adapted = as_model(model)
    request = fitting.make_request(adapted, positions, fields, key, max_energy, dboc, max_points)
    threads = (
        as_count("workers", workers) if workers is not None else host_cores() if isinstance(model, AbstractModel) else 1
    )
    with _claimed(path, "fit", resume, overwrite) as (file, resuming):
        earlier = finished = None
        if file is not None and resuming:
            with read_document(file, "surface", VERSION) as content:
                if _form(content) != "fit" or "sampling" not in content:
                    raise ValueError(
                        "only a file that fit_surface wrote can be resumed. Load this one with load_surface"
                    )
                earlier, finished = read_campaign(content), read_surface(content) if "fit" in content else None
            _require_same(file, earlier.request._asdict(), request._asdict(), request._fields[:-1])
        write = None if file is None else lambda so_far: _write(file, "fit", campaign_entries(so_far))
        campaign, surface = fitting.fit(adapted, request, earlier, finished, write, threads, progress)
        if file is not None and surface is not finished:
            entries = surface_entries(surface)
            _write(file, "fit", entries | campaign_entries(campaign) | entries)
    warn_of_trouble(campaign, surface)
    return surface
