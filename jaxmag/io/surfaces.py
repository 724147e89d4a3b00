"""Surface files, and the two ways to make a surface while saving its points as they come."""

import dataclasses
import os
import warnings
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
from jaxmag.io.same_work import Values, as_begun, refuse_both, require_same_settings, require_same_values
from jaxmag.io.table import write_table
from jaxmag.io.tabulated import PLAN, read_samples, sample_entries
from jaxmag.machine import host_memory, host_threads
from jaxmag.models.ab_initio import AbstractAbInitio
from jaxmag.models.diatomic_table import AbstractTable, Samples
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.functions import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe
from jaxmag.models.surface import AbstractSurface
from jaxmag.surfaces import fitting, tabulation
from jaxmag.surfaces.assembly import good_enough
from jaxmag.surfaces.records import Campaign, Request, as_points
from jaxmag.surfaces.residuals import warn_of_trouble
from jaxmag.surfaces.survey import first_point

VERSION = 3
_FIT_SETTINGS = (
    "method",
    "symbols",
    "masses",
    "charges",
    "positions",
    "fields",
    "bond_lengths",
    "max_energy",
    "key",
    "dboc",
)
_MAKERS = {"table": "tabulation", "fit": "fit"}
_DATA = Path(__file__).parents[1] / "data"
SHIPPED = {
    "H2O": "water.json",
    "water": "water.json",
    "HeH+": "heh_plus.json",
    "H2": "h2.json",
    "H2-wide": "h2_wide.json",
    "HeH+-wide": "heh_plus_wide.json",
}


def _write(path: Path, form: str, entries: Mapping[str, object], overwrite: bool = True) -> None:
    write_document(path, "surface", VERSION, {"form": form, **entries}, overwrite)


def _form(content: Mapping) -> str:
    if (form := "table" if content["version"] == 1 else content["form"]) not in _MAKERS:
        raise ValueError(f"the form must be one of {', '.join(_MAKERS)}, got {form!r:.40}")
    return form


def _last_surface(content: Mapping) -> FittedSurface | None:
    """That of a finished fit, or the one that it had before it was extended."""
    if "earlier" in content:
        return read_surface({"version": content["version"], **content["earlier"]})
    return read_surface(content) if "fit" in content else None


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
            "H2-wide" and "HeH+-wide" are FCI/cc-pVTZ with the DBOC up to 1 B0, over the range that `levels` needs.

    Returns:
        A fitted surface, which holds over its range of fields, or a tabulated one, which holds at its one strength.
    """
    file = _shipped_file(path) or Path(path)
    if not file.suffix and not file.exists():
        raise FileNotFoundError(
            f"{path} is no file, nor one of the surfaces that come with jaxmag: {', '.join(SHIPPED)}"
        )
    with read_document(file, "surface", VERSION) as content:
        if _form(content) == "fit" and (surface := _last_surface(content)):
            if "fit" not in content:
                warnings.warn(
                    f"{path} is being extended, or was interrupted: this is its earlier surface", stacklevel=2
                )
            return surface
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
    refuse_both(resume, overwrite)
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


def _resumed_samples(file: Path, model: AbstractModel, planned: Samples) -> tuple[AbstractModel, Samples]:
    with read_document(file, "surface", VERSION) as content:
        if _form(content) != "table":
            raise ValueError("it holds a fit, which a tabulation cannot resume")
        samples = read_samples(content)
    model = as_begun(model, samples.method)
    require_same_settings(
        file, vars(samples), vars(planned) | {"method": model.describe()}, ("method", "symbols", *PLAN)
    )
    for k in {0, len(samples.energies) - 1} if len(samples.energies) else ():
        point = Probe(model).fresh(samples.geometries()[k], np.array([0.0, 0.0, samples.field]))
        dipole = None if samples.dipoles is None else samples.dipoles[k]
        curvature = np.zeros((6, 6)) if point.curvature is None else point.curvature
        stored = Values(samples.energies[k], samples.forces[k], samples.curvatures[k], dipole)
        require_same_values(file, model, stored, Values(point.energy, point.forces, curvature, point.dipole))
    return model, dataclasses.replace(
        samples, multiplicity=planned.multiplicity, spin_projection=planned.spin_projection
    )


def _resumed_fit(
    file: Path, model: AbstractModel, request: Request
) -> tuple[AbstractModel, Campaign, list[Point], FittedSurface | None, bool]:
    """The model, the fit so far, its first point, any surface that it has given, and whether that is the result."""
    with read_document(file, "surface", VERSION) as content:
        if _form(content) != "fit" or "sampling" not in content:
            raise ValueError("only a file that fit_surface wrote can be resumed. Load this one with load_surface")
        earlier, surface = read_campaign(content), _last_surface(content)
    model = as_begun(model, earlier.request.method)
    request = request._replace(method=model.describe())
    old, new = ({**one._asdict(), "positions": one.start, "key": one.seed} for one in (earlier.request, request))
    require_same_settings(file, old, new, _FIT_SETTINGS)

    start = first_point(probe := Probe(model, dboc=request.dboc), request)
    require_same_values(
        file, model, Values(earlier.survey.start_energy, None, None, None), Values(start.energy, None, None, None)
    )
    if (points := earlier.points) is not None:
        strongest = points.select(np.linalg.norm(points.fields, axis=1).argsort()[-1:])
        now = as_points([probe.following(start, strongest.positions[0], strongest.fields[0])], [False])
        require_same_values(
            file, model, *(Values(x.energies, x.forces, x.curvatures, x.dipoles) for x in (strongest, now))
        )
    finished = (
        "fit" in content
        and surface is not None
        and (request.max_points <= earlier.request.max_points or good_enough(earlier, surface.errors))
    )
    return model, earlier if finished else dataclasses.replace(earlier, request=request), [start], surface, finished


def _workers(model: AbstractModel, plain: bool, asked: object) -> int:
    """By default one for each core, as far as the memory goes."""
    if asked is not None:
        return as_count("workers", asked)
    each = model._method.peak_bytes if isinstance(model, AbstractAbInitio) else 1.0
    return 1 if plain else max(1, min(host_threads(), int((host_memory() or each) // each)))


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
            adapted, samples = _resumed_samples(file, adapted, samples)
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
    bond_lengths: Numbers | None = None,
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
        workers: How many threads evaluate the model. By default there is one for each core that the memory allows, but
            only one for a plain object, which may not be safe in threads.
        progress: Whether to show bars.
        bond_lengths: For two atoms, the range `(low, high)` in bohr at which the surface holds, in place of
            `max_energy`. `levels` needs a wide one.

    Returns:
        The surface, with its `.geometry`, `.errors` and `.evaluations`.
    """
    adapted = as_model(model)
    request = fitting.make_request(adapted, positions, fields, key, max_energy, dboc, max_points, bond_lengths)
    threads = _workers(adapted, not isinstance(model, AbstractModel), workers)
    with _claimed(path, "fit", resume, overwrite) as (file, resuming):
        if file is not None and resuming:
            adapted, campaign, anchors, surface, finished = _resumed_fit(file, adapted, request)
        else:
            (campaign, anchors), surface, finished = (
                fitting.begin(Probe(adapted, dboc=request.dboc), request),
                None,
                False,
            )
        if surface is None or not finished:
            kept = {} if surface is None else {"earlier": surface_entries(surface)}  # until there is a better one
            write = None if file is None else lambda so_far: _write(file, "fit", campaign_entries(so_far) | kept)
            if write is not None:
                write(campaign)
            campaign, surface = fitting.fit(adapted, campaign, anchors, write, threads, progress)
            if file is not None:
                entries = surface_entries(surface)
                _write(file, "fit", entries | campaign_entries(campaign) | entries)
    warn_of_trouble(campaign, surface)
    return surface
