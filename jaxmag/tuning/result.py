"""The result of `tune`."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.tuning.problem import Errors


@dataclasses.dataclass(frozen=True)
class Tuning:
    """A tuned propagator, and how it does on starts that the descent did not train on.

    Attributes:
        propagator: The tuned one, or the given one if nothing better was found.
        losses: The lowest training loss so far, by iteration.
        trial_losses: The loss by iteration, with a column for each guess; infinite where a step
            diverged.
        errors: `.energy` (hartree) and `.position` (bohr) of `propagator`, for each of `fields`.
        given_errors: The same for the propagator that was given.
        fields: The field vectors, shape (n, 3).
        dt: The step.
        steps: The length of the runs behind the errors.
        unseen: True if the errors are those of the `unseen` starts. Otherwise they are those of the
            held-back starts, which also chose between the given and the tuned propagator, and so
            can flatter the result.
    """

    propagator: AbstractPropagator
    losses: Float[np.ndarray, " finite"]
    trial_losses: Float[np.ndarray, "iterations guesses"]
    errors: Errors
    given_errors: Errors
    fields: Float[np.ndarray, "fields 3"]
    dt: float
    steps: int
    unseen: bool = False

    def __repr__(self) -> str:
        starts = (
            "unseen starts" if self.unseen else "the held-back starts that also chose the result"
        )
        lines = [f"Tuning of {type(self.propagator).__name__}: errors on {starts}, given -> tuned"]
        for field, *row in zip(self.fields, *self.given_errors, *self.errors, strict=True):
            energy, position, new_energy, new_position = (
                f"{x:.2e}" if np.isfinite(x) else "failed" for x in row
            )
            lines.append(
                f"  {np.linalg.norm(field):g} B0: energy {energy} -> {new_energy} hartree, "
                f"position {position} -> {new_position} bohr"
            )
        return "\n".join(lines)
