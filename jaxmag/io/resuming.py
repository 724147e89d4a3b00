"""Taking a stored run up again, once it is sure that it is the run that is asked for."""

import warnings
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

from jaxmag.io import h5md
from jaxmag.io.stored import StoredRun, opened
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.begin import agree
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.request import Request
from jaxmag.simulation.running import advance, begin

_SLACK = 100.0  # the file's settings already vouch for the model, so its numbers may be a little noisier


class _Mismatch(Exception):
    """Why a file is not of this run."""


def resume_run(path: Path, request: Request, layout: Layout, settings: dict) -> tuple[Snapshot, int]:
    """The saved state and its frame number. The model is evaluated once, from that state and not from scratch."""
    try:
        with opened(path) as stored:
            _check_settings(stored, settings)
            _check_start(stored, request, layout)
            state = _continued(stored, request, layout)
    except _Mismatch as cause:
        raise ValueError(f"{path} cannot be resumed: {cause}") from None
    if changed := [name for name in ("jaxmag", "jaxlib") if stored.versions[name] != metadata.version(name)]:
        warnings.warn(f"{path} was begun with another {changed[0]}, so the last bits may differ", stacklevel=3)
    h5md.replace_settings(path, stored.settings | {"steps": settings["steps"]})  # completes an interrupted write, too
    return state, stored.last_step // request.save_every


def _check_settings(stored: StoredRun, settings: dict) -> None:
    old = dict(stored.settings)
    if str(old.get("model")).partition(", ")[0] == settings["model"]:  # version 1 may list a class's attributes
        old["model"] = settings["model"]
    for name in ("model", "propagator", "dt", "save_every"):
        if old.get(name) != settings[name]:
            raise _Mismatch(f"its {name} is {old.get(name)}, not {settings[name]}")
    if stored.last_step > settings["steps"]:
        raise _Mismatch(f"it already has {stored.last_step:,} steps, more than the {settings['steps']:,} asked for")


def _check_start(stored: StoredRun, request: Request, layout: Layout) -> None:
    model, start, first = request.model, layout.runs.start, stored.read(slice(0, 1))
    if stored.final.positions.shape != start.positions.shape:
        raise _Mismatch("it has other atoms, or another number of runs")
    comparisons: dict[str, tuple] = {
        "field": (first.field, layout.runs.field),
        "masses": (first.masses, model.masses),
        "charges": (first.charges, model.charges),
        "start": (first.positions, np.expand_dims(np.asarray(start.positions), -3)),
        "start (its momenta, temperature or seed)": (first.momenta, np.expand_dims(np.asarray(start.momenta), -3)),
    }
    if stored.cell is not None:
        comparisons["cell"] = (stored.cell, np.zeros((3, 3)) if model.cell is None else model.cell)
    for name, (before, now) in comparisons.items():
        # A run that failed at its start has left NaN.
        if not (np.isclose(before, now, rtol=1e-10, atol=1e-12) | np.isnan(before)).all():
            raise _Mismatch(f"it differs in the {name}")


def _continued(stored: StoredRun, request: Request, layout: Layout) -> Snapshot:
    runs = layout.runs._replace(start=Snapshot.of(stored.final), copy=np.zeros_like(layout.runs.copy))
    state = begin(request, layout._replace(runs=runs), _SLACK)
    running = np.asarray(stored.final.status) == 0
    new, old = jax.tree.map(lambda x: np.asarray(x)[running], (state.evaluation, stored.final.evaluation))
    if running.any() and not np.all(_all_agree(new, old, _SLACK)):
        raise _Mismatch("it differs in the model (its energy, forces or curvature at the last frame)")
    if stored.has_dipoles and running.any():
        dipoles, last = advance(request, layout, state, 0).dipoles, stored.values(h5md.DIPOLE, slice(-1, None), 3)
        now = np.nan if dipoles is None else np.asarray(dipoles)[..., :1, :][running]
        if dipoles is None or not np.allclose(now, last[running], rtol=1e-6, atol=1e-6, equal_nan=True):
            raise _Mismatch("it differs in the model (its dipole at the last frame)")
    return state


_all_agree = jax.jit(jax.vmap(agree, (0, 0, None)))
