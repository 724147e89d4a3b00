"""The first part of a run: checking what was asked for."""

from typing import NamedTuple

import numpy as np

from jaxmag.aliases import ModelLike, Scalar
from jaxmag.checks import as_array, as_count, as_particles, as_scalar, is_traced, require_double
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State, check_atoms

DEFAULT = EXP()  # this very object tells that no propagator was given


class Request(NamedTuple):
    """What all runs of a call share."""

    model: AbstractModel
    propagator: AbstractPropagator
    dt: Scalar
    frames: int  # after the start
    save_every: int

    @property
    def steps(self) -> int:
        return self.frames * self.save_every


def as_request(
    model: ModelLike, propagator: object, dt: object, steps: object, save_every: object
) -> Request:
    """The arguments of `simulate` that all its runs share, checked."""
    model = as_model(model)
    as_particles(model.masses, model.charges)
    if not isinstance(propagator, AbstractPropagator):
        raise TypeError(
            f"propagator must be an instance such as jaxmag.EXP(), got {propagator!r:.60}"
        )
    dt = as_array("dt", as_scalar("dt", dt))
    if not is_traced(dt) and np.asarray(dt) == 0.0:
        raise ValueError("dt must not be zero")
    steps = as_count("steps", steps, minimum=0)
    save_every = as_count("save_every", save_every)
    if steps % save_every:
        raise ValueError(f"steps ({steps}) must be a multiple of save_every ({save_every})")
    return Request(
        model=model, propagator=propagator, dt=dt, frames=steps // save_every, save_every=save_every
    )


def as_start(model: AbstractModel, start: object) -> State:
    """A `Snapshot` as it is, and a `State` from anything else that has positions and momenta."""
    if isinstance(start, State):
        require_double(start.positions)
    if not isinstance(start, Snapshot):
        try:
            start = State(start.positions, start.momenta)  # type: ignore[attr-defined]
        except AttributeError:
            raise TypeError(
                f"start must be a State(positions, momenta), got {type(start).__name__}"
            ) from None
    check_atoms(model, start.positions)
    return start
