"""Geometry optimisation in a field."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.checks import as_count, as_field, as_positions
from jaxmag.models.functions import as_model
from jaxmag.models.interface import Evaluation
from jaxmag.propagators.state import own_geometry
from jaxmag.status import raise_if_known


@eqx.filter_jit
def _evaluate_from(model: Any, positions: Array, field: Array, previous: Evaluation) -> Evaluation:
    return model.evaluate_from(positions, field, previous)


def optimize_geometry(
    model: Any, positions: Any = None, *, field: Any, tolerance: float = 1e-7, max_steps: int = 500
) -> Array:
    """The stationary geometry downhill from `positions`, where no force exceeds `tolerance` (hartree/bohr).

    The orientation to the field relaxes too. A symmetric start keeps its symmetry and can end on a saddle point,
    which `normal_modes` reports.
    """
    from scipy.optimize import minimize

    positions, model, field = own_geometry(model, positions), as_model(model), as_field(field)
    positions = as_positions(positions, len(model.masses))
    lowest = first = model.evaluate(positions, field)
    raise_if_known(first.status)

    def energy_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest
        result = _evaluate_from(model, jnp.asarray(flat).reshape(-1, 3), field, lowest)
        raise_if_known(result.status)
        if result.energy <= lowest.energy:
            lowest = result
        return float(result.energy - first.energy), -np.ravel(result.forces)

    options = {"gtol": tolerance, "maxiter": as_count("max_steps", max_steps)}
    found = minimize(energy_and_gradient, np.ravel(positions), jac=True, method="BFGS", options=options)
    flat, gradient = found.x, found.jac
    # Near the end the energy changes by less than its round-off and the line search stalls, but the forces still
    # point the way.
    for _ in range(min(20, max_steps - found.nit)):
        if np.abs(gradient).max() <= tolerance:
            break
        flat = flat - found.hess_inv @ gradient
        gradient = energy_and_gradient(flat)[1]
    if not (force := np.abs(gradient).max()) <= tolerance:
        raise RuntimeError(
            f"the geometry did not converge: a force of {force:.1e} hartree/bohr is left after {found.nit} steps. "
            "Raise max_steps or tolerance, or start nearer a minimum"
        )
    return jnp.asarray(flat).reshape(-1, 3)
