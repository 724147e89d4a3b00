"""`fit_surface`."""

import dataclasses
import math
import sys
from pathlib import Path

import numpy as np
from jaxtyping import Array

from jaxmag.aliases import ModelLike, Numbers, PathLike, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_count
from jaxmag.fitting import fitting, rules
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
from jaxmag.models.adapter import as_model
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe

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
    threads, needed = _resources(adapted, settings, not isinstance(model, AbstractModel), workers)
    with claimed(path, "fit", resume, overwrite) as (file, resuming):
        if file is not None and resuming:
            probe, sampling, anchors, surface, finished = _resumed_fit(file, adapted, settings)
        else:
            probe, surface, finished = Probe(adapted, dboc=settings.dboc), None, False
            sampling, anchors = fitting.begin(probe, settings)
        if surface is None or not finished:
            if progress:
                left = settings.max_points - sampling.evaluations
                print(
                    rules.cost(len(settings.masses), left, probe.quickest / threads, needed),
                    file=sys.stderr,
                )
            # until there is a better one
            kept = {} if surface is None else {"earlier": surface_entries(surface)}
            write = (
                None
                if file is None
                else lambda so_far: write_surface(file, "fit", sampling_entries(so_far) | kept)
            )
            if write is not None:
                write(sampling)
            sampling, surface = fitting.fit(
                probe.model, sampling, anchors, write, threads, progress
            )
            if file is not None:
                entries = surface_entries(surface)
                write_surface(file, "fit", entries | sampling_entries(sampling) | entries)
    warn_of_trouble(sampling, surface)
    return surface


def _resumed_fit(
    file: Path, model: AbstractModel, settings: FitSettings
) -> tuple[Probe, Sampling, list[Point], FittedSurface | None, bool]:
    """The probe, the fit so far, its first point, any surface that it has given, and whether that
    is the result.
    """
    with read_document(file, "surface", VERSION) as content:
        if form_of(content) != "fit" or "sampling" not in content:
            raise ValueError(
                "only a file that fit_surface wrote can be resumed. Load this one with load_surface"
            )
        earlier, surface = read_sampling(content), last_surface(content)
    model = as_begun(model, earlier.settings.method)
    settings = settings._replace(method=model.describe())
    old, new = (
        {**one._asdict(), "positions": one.start, "key": one.seed}
        for one in (earlier.settings, settings)
    )
    require_same_settings(file, old, new, _FIT_SETTINGS)

    start = first_point(probe := Probe(model, dboc=settings.dboc), settings)
    require_same_values(
        file,
        model,
        Values(earlier.survey.start_energy, None, None, None),
        Values(start.energy, None, None, None),
    )
    if (points := earlier.points) is not None:
        strongest = points.select(np.linalg.norm(points.fields, axis=1).argsort()[-1:])
        now = as_points(
            [probe.warm_start(start, strongest.positions[0], strongest.fields[0])], [False]
        )
        require_same_values(
            file,
            model,
            *(Values(x.energies, x.forces, x.curvatures, x.dipoles) for x in (strongest, now)),
        )
    finished = (
        "fit" in content
        and surface is not None
        and (
            settings.max_points <= earlier.settings.max_points
            or good_enough(earlier, surface.errors)
        )
    )
    return (
        probe,
        earlier if finished else dataclasses.replace(earlier, settings=settings),
        [start],
        surface,
        finished,
    )


def _resources(
    model: AbstractModel, settings: FitSettings, plain: bool, workers: object
) -> tuple[int, float]:
    """The threads, by default one for each core as far as the memory goes; and the bytes that the
    fit needs.
    """
    own, available = (
        rules.memory(len(settings.masses), settings.max_points),
        host_memory() or math.inf,
    )
    each = model._method.peak_bytes if isinstance(model, AbstractAbInitio) else 1.0
    usual = 1 if plain else max(1, int(min(host_threads(), (available - own) / each)))
    threads = usual if workers is None else as_count("workers", workers)
    if (needed := own + threads * each) > available:
        raise ValueError(
            f"this fit needs about {needed / 1e9:.1f} GB, and this machine or job has {available / 1e9:.1f} GB: take "
            "fewer workers, a lower max_points or a smaller basis"
        )
    return threads, needed
