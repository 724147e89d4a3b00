"""Taking a stored run up again, once it is sure that it is the run that is asked for."""

import warnings
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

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

# Tuned. The file's settings already vouch for the model, so `begin` may let its numbers be this
# many times noisier.
_SLACK = 100.0


class Resumed(NamedTuple):
    """Where a stored run goes on."""

    request: Request  # with the model as the file means it
    state: Snapshot
    last_frame: int  # counted from 0
    start_time: float  # that of frame 0


def resume_run(path: Path, request: Request, layout: Layout, settings: dict) -> Resumed:
    """Check that the file holds the beginning of this run, and note its new length there.

    The model is evaluated once, from the saved state and not from scratch.
    """
    with opened(path) as stored:
        first_frame = stored.read(slice(0, 1))
        old_settings = dict(stored.settings)
        request = request._replace(model=as_begun(request.model, old_settings.get("model")))
        # Version 1 may list a class's attributes after its name.
        if str(old_settings.get("model")).partition(", ")[0] == settings["model"]:
            old_settings["model"] = settings["model"]
        new_settings = settings | {"model": request.model.describe()}
        compared = ("model", "propagator", "dt", "save_every")
        require_same_settings(path, old_settings, new_settings, compared)
        if stored.last_step > request.steps:
            raise ValueError(
                f"{path} cannot be resumed: it already has {stored.last_step:,} steps, more than "
                f"the {request.steps:,} asked for"
            )
        _check_start(path, first_frame, request, layout)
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
    # This also completes an interrupted write.
    h5md.replace_settings(path, stored.settings | {"steps": request.steps})
    return Resumed(
        request=request,
        state=state,
        last_frame=stored.last_step // request.save_every,
        start_time=float(np.ravel(first_frame.times)[0]),
    )


def _revised_basis_hint(stored: StoredRun, request: Request) -> str:
    """A sentence to add to a refusal, if another basis-set-exchange may be its cause.

    The exchange revises its basis sets, so the same name can give other numbers. Files before 0.3
    do not state its version.
    """
    installed = metadata.version("basis-set-exchange")
    begun_with = stored.versions.get("basis-set-exchange", installed)
    if begun_with == installed or not isinstance(request.model, AbstractAbInitio):
        return ""
    return (
        ". The basis set may have been revised: the run was begun with basis-set-exchange "
        f"{begun_with}, and this is {installed}. Install that version to go on"
    )


def _check_start(path: Path, first_frame: Trajectory, request: Request, layout: Layout) -> None:
    """Raise unless the file's first frame is the start that is asked for, in the same system."""
    model = request.model
    start = layout.runs.start
    shape = first_frame.final.positions.shape  # (*runs, atoms, 3)
    stored_masses = np.reshape(first_frame.masses, (-1, shape[-2]))[0]
    stored_charges = np.reshape(first_frame.charges, (-1, shape[-2]))[0]
    stored_momenta = np.reshape(first_frame.momenta, shape)

    # What is stored and what is asked for, by the name that a refusal gives it.
    pairs: dict[str, tuple] = {
        "number of atoms or of runs": (shape, start.positions.shape),
        "field": (first_frame.field, layout.runs.field),
        "masses": (stored_masses, model.masses),
        "charges": (stored_charges, model.charges),
        "start": (np.reshape(first_frame.positions, shape), start.positions),
        "start (its momenta, temperature or seed)": (stored_momenta, start.momenta),
    }
    if first_frame.cell is not None:
        stored_cell = np.reshape(first_frame.cell, (-1, 3, 3))[0]
        pairs["cell"] = (stored_cell, np.zeros((3, 3)) if model.cell is None else model.cell)
    old = {name: np.asarray(stored) for name, (stored, _) in pairs.items()}
    new = {name: np.asarray(asked) for name, (_, asked) in pairs.items()}
    require_same_settings(path, old, new, pairs)


def _values(state: Snapshot, dipoles: Real | None, chosen: np.ndarray | np.bool_) -> Values:
    """The model's values in the `chosen` runs of a state."""
    evaluation = state.evaluation
    of_all_runs = (evaluation.energy, evaluation.forces, evaluation.curvature, dipoles)
    return Values(*jax.tree.map(lambda array: np.asarray(array)[chosen], of_all_runs))


def _continued(stored: StoredRun, request: Request, layout: Layout) -> Snapshot:
    """The state from which the file goes on, if the model there gives the values that it gave."""
    runs = layout.runs._replace(
        start=Snapshot.of(stored.final), copy=np.zeros_like(layout.runs.copy)
    )
    state = begin(request, layout._replace(runs=runs), _SLACK)

    is_running = np.asarray(stored.final.status) == 0
    if is_running.any():
        old_dipoles = None
        if stored.has_dipoles:
            old_dipoles = stored.values(h5md.DIPOLE, slice(-1, None), 3)
        first_chunk = next(chunks(request._replace(frames=0), layout, state))
        old = _values(stored.final, old_dipoles, is_running)
        new = _values(state, first_chunk.frames.dipoles, is_running)
        require_same_values(stored.path, request.model, old, new)
    return state
