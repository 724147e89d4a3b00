"""How a command runs: by the method and step that it was given, or as a tolerance needs."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import options, parse


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """The options that leave the method and the step to `recommend`.

    A command takes them by `options.grouped`.
    """

    tolerance: Annotated[
        str | None,
        typer.Option(
            help="Choose the cheapest method and step that keep every atom within this distance "
            "of the exact motion for --duration: 1e-4 (bohr) or 1e-4A."
        ),
    ] = None
    budget: Annotated[
        int | None,
        typer.Option(
            min=1, help="With --tolerance: the most force evaluations to spend on pilot runs."
        ),
    ] = None

    def distance(self, **chosen_by_plan: object) -> float | None:
        """The tolerance in bohr, if there is one. It excludes the options `chosen_by_plan`."""
        if self.tolerance is None:
            options.refuse_unused("a run without --tolerance", budget=self.budget)
            return None
        options.refuse_unused(
            "a run with --tolerance, which chooses the method and the step", **chosen_by_plan
        )
        distance = parse.quantity("--tolerance", self.tolerance, "length")
        if distance <= 0.0:
            raise ValueError(f"--tolerance must be positive, got {self.tolerance!r}")
        return distance


def recommended(
    model: jm.AbstractModel,
    start: jm.State,
    fields: Sequence[Sequence[float]],
    duration: float,
    tolerance: float,
    budget: int | None,
) -> jm.Plan:
    """A plan that holds for the whole duration, at each field."""
    print("Finding the cheapest method and step by pilot runs", flush=True)
    plan = jm.recommend(
        model,
        start,
        fields=fields,
        duration=duration,
        tolerance=tolerance,
        budget=budget,
        progress=True,
    )
    if not plan.reached:
        raise ValueError(
            "nothing was run, since the tolerance holds for about "
            f"{plan.holds_for / jm.units.fs:.3g} fs only. Shorten --duration or raise "
            "--tolerance. Averages and spectra do not need the exact orbit: for them, give --dt"
        )
    return plan


def scheme_name(propagator: jm.AbstractPropagator) -> str:
    """The name of a propagator's scheme, which must be a shipped one."""
    return next(
        name
        for name, scheme in options.SCHEMES.items()
        if np.array_equal(scheme.a, propagator.scheme.a)
    )


def as_note(plan: jm.Plan) -> dict[str, object]:
    """A plan as JSON holds it."""
    return vars(plan) | {
        "propagator": type(plan.propagator).__name__,
        "scheme": scheme_name(plan.propagator),
    }


def recorded(store: Path, duration: float, tolerance: float) -> jm.Plan:
    """The plan in the notes of a run, which must have been made for this duration and tolerance."""
    settings = jm.load_settings(store)
    notes = settings.get("notes") or {}
    note = dict(notes.get("plan") or {})
    if not note:
        raise ValueError(
            f"{store} cannot be resumed with --tolerance, since it was begun without: give its --dt"
        )
    propagator = options.propagator(note.pop("propagator"), note.pop("scheme"))
    names = [member.name for member in dataclasses.fields(jm.Plan) if member.name != "propagator"]
    plan = jm.Plan(propagator, **{name: note[name] for name in names})
    if not (math.isclose(plan.duration, duration) and math.isclose(plan.tolerance, tolerance)):
        raise ValueError(
            f"{store} cannot be resumed: its plan is for --duration "
            f"{plan.duration / jm.units.fs:.10g}fs --tolerance {plan.tolerance:.10g}, and does "
            "not hold for others. To lengthen it at the same step, replace --tolerance by "
            f"--propagator {type(propagator).__name__} --scheme {scheme_name(propagator)} "
            f"--dt-per-step {plan.dt!r}au --save-every {settings['save_every']}"
        )
    return plan


def divisor(steps: int, wanted: int) -> int:
    """The largest number of steps between frames, up to `wanted`, that ends the run on a frame."""
    candidates = range(max(1, min(wanted, steps)), 0, -1)
    return next(save_every for save_every in candidates if steps % save_every == 0)


def steps_for(duration: float, step: float, save_every: int, least: int = 1) -> int:
    """The steps that cover `duration` to the nearest frame."""
    steps = save_every * round(duration / (step * save_every))
    if steps < least:
        needed = max(least, save_every) * step / jm.units.fs
        raise ValueError(
            f"--duration is too short for the step and the frames: it must be at least {needed:g} "
            "fs"
        )
    return steps
