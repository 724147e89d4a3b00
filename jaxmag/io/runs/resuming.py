"""Taking a stored run up again, once it is sure that it is the run that is asked for."""

import warnings
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

from jaxmag.aliases import Real
from jaxmag.io.runs import h5md
from jaxmag.io.runs.stored import StoredRun, opened
from jaxmag.io.same_work import Values, as_begun, require_same_settings, require_same_values
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.begin import begin
from jaxmag.simulation.chunks import chunks
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.request import Request
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.version import __version__

# the file's settings already vouch for the model, so its numbers may be a little noisier
_SLACK = 100.0


def resume_run(
    path: Path, request: Request, layout: Layout, settings: dict
) -> tuple[Request, Snapshot, int, float]:
    """The request as the file means it, the saved state, its frame number, and the time of frame 0.

    The model is evaluated once, from that state and not from scratch.
    """
    with opened(path) as stored:
        old, first = dict(stored.settings), stored.read(slice(0, 1))
        request = request._replace(model=as_begun(request.model, old.get("model")))
        # version 1 may list a class's attributes
        if str(old.get("model")).partition(", ")[0] == settings["model"]:
            old["model"] = settings["model"]
        new = settings | {"model": request.model.describe()}
        require_same_settings(path, old, new, ("model", "propagator", "dt", "save_every"))
        if stored.last_step > request.steps:
            raise ValueError(
                f"{path} cannot be resumed: it already has {stored.last_step:,} steps, more than the "
                f"{request.steps:,} asked for"
            )
        _check_start(path, first, request, layout)
        try:
            state = _continued(stored, request, layout)
        except ValueError as error:
            raise ValueError(f"{error}{_revised_basis_hint(stored, request)}") from None
    for name, version in {"jaxmag": __version__, "jaxlib": metadata.version("jaxlib")}.items():
        if stored.versions[name] != version:
            warnings.warn(
                f"{path} was begun with another {name}, so the last bits may differ", stacklevel=3
            )
            break
    # completes an interrupted write, too
    h5md.replace_settings(path, stored.settings | {"steps": request.steps})
    return request, state, stored.last_step // request.save_every, float(np.ravel(first.times)[0])


def _revised_basis_hint(stored: StoredRun, request: Request) -> str:
    """The exchange revises its basis sets, so the same name can give other numbers.

    Files before 0.3 do not say.
    """
    installed = metadata.version("basis-set-exchange")
    begun_with = stored.versions.get("basis-set-exchange", installed)
    if begun_with == installed or not isinstance(request.model, AbstractAbInitio):
        return ""
    return (
        f". The basis set may have been revised: the run was begun with basis-set-exchange {begun_with}, and this is "
        f"{installed}. Install that version to go on"
    )


def _check_start(path: Path, first: Trajectory, request: Request, layout: Layout) -> None:
    model, start, shape = request.model, layout.runs.start, first.final.positions.shape
    pairs: dict[str, tuple] = {
        "number of atoms or of runs": (np.array(shape), start.positions.shape),
        "field": (first.field, layout.runs.field),
        "masses": (np.reshape(first.masses, (-1, shape[-2]))[0], model.masses),
        "charges": (np.reshape(first.charges, (-1, shape[-2]))[0], model.charges),
        "start": (np.reshape(first.positions, shape), start.positions),
        "start (its momenta, temperature or seed)": (
            np.reshape(first.momenta, shape),
            start.momenta,
        ),
    }
    if first.cell is not None:
        pairs["cell"] = (
            np.reshape(first.cell, (-1, 3, 3))[0],
            np.zeros((3, 3)) if model.cell is None else model.cell,
        )
    old, new = ({name: np.asarray(pair[k]) for name, pair in pairs.items()} for k in (0, 1))
    require_same_settings(path, old, new, pairs)


def _continued(stored: StoredRun, request: Request, layout: Layout) -> Snapshot:
    runs = layout.runs._replace(
        start=Snapshot.of(stored.final), copy=np.zeros_like(layout.runs.copy)
    )
    state, running = (
        begin(request, layout._replace(runs=runs), _SLACK),
        np.asarray(stored.final.status) == 0,
    )

    def values(state: Snapshot, dipoles: Real | None) -> Values:
        found = (
            state.evaluation.energy,
            state.evaluation.forces,
            state.evaluation.curvature,
            dipoles,
        )
        return Values(*jax.tree.map(lambda x: np.asarray(x)[running], found))

    if running.any():
        before = stored.values(h5md.DIPOLE, slice(-1, None), 3) if stored.has_dipoles else None
        now = next(chunks(request._replace(frames=0), layout, state)).frames.dipoles
        require_same_values(
            stored.path, request.model, values(stored.final, before), values(state, now)
        )
    return state
