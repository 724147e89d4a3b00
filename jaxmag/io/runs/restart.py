"""The group `restart` of an H5MD file: a run's last state, in atomic units and to the bit."""

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmag.models.evaluation import Evaluation, PlanarCurvature
from jaxmag.propagators.interface import fingerprint
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.trajectory import SweepEnd

Arrays = dict[str, np.ndarray]

_MEMBERS = ("positions", "momenta", "status", "field", "time", "drift", "energy_scale", "method")


def as_arrays(final: Snapshot) -> Arrays:
    """The arrays of a state, by their paths in the group."""
    evaluation = final.evaluation
    arrays: dict[str, ArrayLike | None] = {name: getattr(final, name) for name in _MEMBERS}
    arrays["energy"] = evaluation.energy
    arrays["forces"] = evaluation.forces
    arrays["model_status"] = evaluation.status
    arrays["dipole"] = evaluation.dipole
    curvature = evaluation.stored_curvature
    if isinstance(curvature, PlanarCurvature):
        arrays["planar_curvature"] = np.stack(curvature.elements)
    else:
        arrays["curvature"] = curvature
    for name, tree in (("model_memory", evaluation.memory), ("propagator_state", final.extra)):
        arrays |= {f"{name}/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def as_snapshot(arrays: Arrays, of_sweep: bool, settings: dict) -> Snapshot:
    """The inverse of `as_arrays`, for a file of any version with these `settings`.

    The model's memory and the propagator's state come back as flat tuples of their arrays.
    """
    arrays = _with_thermostat_as_now(arrays, settings)
    arrays = _with_method(arrays, settings)
    stored = jax.device_put(arrays)

    def numbered(name: str) -> tuple:
        count = sum(path.startswith(f"{name}/") for path in stored)
        return tuple(stored[f"{name}/{index}"] for index in range(count))

    curvature = stored.get("curvature")
    if "planar_curvature" in arrays:
        curvature = PlanarCurvature(jax.device_put(tuple(arrays["planar_curvature"])))
    evaluation = Evaluation(
        stored["energy"],
        stored["forces"],
        curvature,
        status=stored["model_status"],
        memory=numbered("model_memory"),
        dipole=stored.get("dipole"),
    )
    members = {name: stored[name] for name in _MEMBERS}
    kind = SweepEnd if of_sweep else Snapshot
    return kind(**members, evaluation=evaluation, extra=numbered("propagator_state"))


def _with_method(arrays: Arrays, settings: dict) -> Arrays:
    """Add the propagator's fingerprint, which files before version 3 lack.

    There, only the settings of a streamed run tell the propagator; 0 stands for an unknown one.
    """
    propagator = settings.get("propagator")
    method = 0
    if propagator:
        name = "Langevin" if "thermostat" in propagator else propagator["propagator"]
        method = fingerprint(name, len(propagator["b"]))
    return {"method": np.full_like(arrays["status"], method), **arrays}


def _with_thermostat_as_now(arrays: Arrays, settings: dict) -> Arrays:
    """Bring the state of a thermostat in format version 1 up to date.

    That version keeps the random key without its seed, and does not judge the drift of such a run.
    """
    key = arrays.get("propagator_state/0")
    if key is None or key.dtype != np.uint32 or "propagator_state/1" in arrays:
        return arrays
    arrays = arrays | {"drift": np.zeros_like(arrays["drift"])}
    thermostat = settings.get("propagator", {}).get("thermostat")
    if thermostat:
        seed = np.array(thermostat["seed"], np.uint32)
        arrays["propagator_state/1"] = np.broadcast_to(seed, key.shape)
    return arrays
