"""`fit_surface`: the work of `jaxmag.fitting`, saved to a file and resumed from it."""

import dataclasses
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxmag.aliases import ModelLike, Numbers, PathLike, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_count
from jaxmag.fitting import driver
from jaxmag.fitting.checkpoints import Writer
from jaxmag.fitting.cost import estimate_cost, fit_bytes
from jaxmag.fitting.judging import good_enough, warn_of_trouble
from jaxmag.fitting.records import FitSettings, Sampling, as_points
from jaxmag.fitting.settings import checked_settings
from jaxmag.fitting.survey import first_point
from jaxmag.io.files import read_document
from jaxmag.io.fitted import read_sampling, sampling_entries, surface_entries
from jaxmag.io.same_work import Values, as_begun, require_same_settings, require_same_values
from jaxmag.io.surfaces import VERSION, claimed, form_of, last_surface, write_surface
from jaxmag.machine import host_memory, host_threads
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model, is_adapted
from jaxmag.models.derived.interface import innermost_parts
from jaxmag.models.fitted.surface import FittedSurface, Points
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe

# The arguments that a resumed fit must share with the one in its file.
_FIXED_SETTINGS = (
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


class _Work(NamedTuple):
    """Where a fit stands when `fit_surface` takes it up."""

    probe: Probe
    sampling: Sampling
    anchors: list[Point]  # the points whose electronic state it follows
    surface: FittedSurface | None = None  # the last one that it has given
    is_finished: bool = False  # whether that surface is the result


class _Resources(NamedTuple):
    threads: int
    bytes: float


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
    """Turn a model of 2 to 8 atoms into a fast, differentiable one, for every orientation and a
    range of fields.

    The fit chooses its own points and terms, and follows the electronic state that the model has at
    `positions` in the weakest field along z. A poor fit gives a warning that says where it is poor.
    `FittedSurface` has the equations.

    Args:
        model: Any model of a free molecule, such as `HartreeFock`.
        positions: A geometry (N, 3) near the minimum, in bohr; by default the model's own.
        fields: The weakest and the strongest field `(low, high)`, in B0. `low` may be 0.
        key: A JAX random key, for the choice of points.
        max_energy: How far above the minimum the surface must hold, in hartree. 0.02 is 6.3 kT at
            1000 K.
        path: A file in .json, to which the points are saved as they come, and the surface at the
            end.
        resume: Whether to continue the fit in `path`, if there is one. A larger `max_points`
            extends a finished fit.
        overwrite: Whether to replace a file that exists.
        dboc: Whether to add the diagonal Born-Oppenheimer correction to the energy. It needs an ab
            initio model.
        max_points: The most evaluations of the model: by default 400 for two atoms, 600 for three,
            2,000 up to six and 4,000 beyond. About half are used if that is accurate enough.
        workers: How many threads evaluate the model. By default there is one for each core that the
            memory allows, but only one for a plain object, which may not be safe in threads.
        progress: Whether to show bars, and after the first points what the fit will cost.
        bond_lengths: For two atoms, the range `(low, high)` in bohr at which the surface holds, in
            place of `max_energy`. `levels` needs a wide one.

    Returns:
        The surface, with its `.geometry`, `.errors` and `.evaluations`.
    """
    adapted = as_model(model)
    settings = checked_settings(
        adapted, positions, fields, key, max_energy, dboc, max_points, bond_lengths
    )
    is_plain_object = any(map(is_adapted, innermost_parts(adapted)))
    resources = _resources(adapted, settings, is_plain_object, workers)
    with claimed(path, "fit", resume, overwrite) as (file, resuming):
        if file is not None and resuming:
            work = _resume(file, adapted, settings)
        else:
            probe = Probe(adapted, dboc=settings.dboc)
            sampling, anchors = driver.begin(probe, settings)
            work = _Work(probe, sampling, anchors)

        if work.surface is not None and work.is_finished:
            sampling = work.sampling
            surface = work.surface
        else:
            if progress:
                _announce_cost(work, resources)
            write = None if file is None else _begin_checkpoints(file, work)
            sampling, surface = driver.finish(
                work.probe.model, work.sampling, work.anchors, write, resources.threads, progress
            )
            if file is not None:
                _save_finished(file, sampling, surface)
    warn_of_trouble(sampling, surface)
    return surface


def _resources(
    model: AbstractModel,
    settings: FitSettings,
    is_plain_object: bool,
    workers: Unchecked[int | None],
) -> _Resources:
    """The threads, by default one for each core as far as the memory goes, and that memory."""
    available = host_memory() or math.inf
    for_fit = fit_bytes(settings.n_atoms, settings.max_points)
    ab_initio = [part for part in innermost_parts(model) if isinstance(part, AbstractAbInitio)]
    per_thread = max((part._method.peak_bytes for part in ab_initio), default=1.0)
    if workers is not None:
        threads = as_count("workers", workers)
    elif is_plain_object:  # which may not be safe in threads
        threads = 1
    else:
        affordable = (available - for_fit) / per_thread
        threads = max(1, int(min(host_threads(), affordable)))

    needed = for_fit + threads * per_thread
    if needed > available:
        raise ValueError(
            f"this fit needs about {needed / 1e9:.1f} GB, and this machine or job has "
            f"{available / 1e9:.1f} GB: take fewer workers, a lower max_points or a smaller basis"
        )
    return _Resources(threads, needed)


def _announce_cost(work: _Work, resources: _Resources) -> None:
    cost = estimate_cost(
        n_atoms=work.sampling.settings.n_atoms,
        n_points=work.sampling.evaluations_left,
        seconds_per_point=work.probe.quickest / resources.threads,
        bytes_needed=resources.bytes,
    )
    print(cost, file=sys.stderr)


def _begin_checkpoints(file: Path, work: _Work) -> Writer[Sampling]:
    """Write the first checkpoint, and give the function that writes the others.

    A fit that is being extended keeps its earlier surface in the file, until there is a better one.
    """
    earlier = {} if work.surface is None else {"earlier": surface_entries(work.surface)}

    def write(sampling: Sampling) -> None:
        write_surface(file, "fit", sampling_entries(sampling) | earlier)

    write(work.sampling)
    return write


def _save_finished(file: Path, sampling: Sampling, surface: FittedSurface) -> None:
    """The surface's entries come first, and beside them stands what is needed to extend the fit."""
    entries = surface_entries(surface)
    for name, value in sampling_entries(sampling).items():
        entries.setdefault(name, value)
    write_surface(file, "fit", entries)


def _resume(file: Path, model: AbstractModel, settings: FitSettings) -> _Work:
    """The fit in `file`. It is an error if its settings or its model differ from these."""
    with read_document(file, "surface", VERSION) as content:
        if form_of(content) != "fit" or "sampling" not in content:
            raise ValueError(
                "only a file that fit_surface wrote can be resumed. Load this one with load_surface"
            )
        sampling = read_sampling(content)
        surface = last_surface(content)
    model = as_begun(model, sampling.settings.method)
    settings = settings._replace(method=model.describe())
    require_same_settings(
        file, _as_arguments(sampling.settings), _as_arguments(settings), _FIXED_SETTINGS
    )
    probe = Probe(model, dboc=settings.dboc)
    start = first_point(probe, settings)
    _require_same_model(file, probe, start, sampling)

    if "fit" in content and surface is not None:
        allows_more_points = settings.max_points > sampling.settings.max_points
        if not allows_more_points or good_enough(sampling, surface.errors):
            return _Work(probe, sampling, [start], surface, is_finished=True)
    return _Work(probe, dataclasses.replace(sampling, settings=settings), [start], surface)


def _as_arguments(settings: FitSettings) -> dict[str, object]:
    """The settings, under the names by which the user knows them."""
    return {**settings._asdict(), "positions": settings.start, "key": settings.seed}


def _require_same_model(file: Path, probe: Probe, start: Point, sampling: Sampling) -> None:
    """Compare the energy at the start, and all results at the point in the strongest field."""
    stored_energy = Values(sampling.survey.start_energy, None, None, None)
    require_same_values(file, probe.model, stored_energy, Values(start.energy, None, None, None))
    if sampling.points is None:
        return
    by_strength = np.linalg.norm(sampling.points.fields, axis=1).argsort()
    stored = sampling.points.select(by_strength[-1:])
    point = probe.warm_start(start, stored.positions[0], stored.fields[0])
    recomputed = as_points(point, held_out=False)
    require_same_values(file, probe.model, _as_values(stored), _as_values(recomputed))


def _as_values(points: Points) -> Values:
    return Values(points.energies, points.forces, points.curvatures, points.dipoles)
