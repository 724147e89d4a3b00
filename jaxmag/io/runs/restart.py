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
    """By their paths in the group."""
    evaluation, curvature = final.evaluation, final.evaluation.stored_curvature
    arrays: dict[str, ArrayLike | None] = {name: getattr(final, name) for name in _MEMBERS}
    arrays |= {
        "energy": evaluation.energy,
        "forces": evaluation.forces,
        "model_status": evaluation.status,
    }
    arrays["dipole"] = evaluation.dipole
    if isinstance(curvature, PlanarCurvature):
        arrays["planar_curvature"] = np.stack(curvature.elements)
    else:
        arrays["curvature"] = curvature
    for name, tree in (("model_memory", evaluation.memory), ("propagator_state", final.extra)):
        arrays |= {f"{name}/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def as_snapshot(arrays: Arrays, of_sweep: bool, settings: dict) -> Snapshot:
    """The model's memory and the propagator's state come back as flat tuples of their arrays."""
    stored = jax.device_put(_with_method(_with_thermostat_as_now(arrays, settings), settings))

    def numbered(name: str) -> tuple:
        count = sum(path.startswith(f"{name}/") for path in stored)
        return tuple(stored[f"{name}/{index}"] for index in range(count))

    planar = stored.get("planar_curvature")
    evaluation = Evaluation(
        stored["energy"],
        stored["forces"],
        stored.get("curvature")
        if planar is None
        else PlanarCurvature(jax.device_put(tuple(np.asarray(planar)))),
        stored["model_status"],
        numbered("model_memory"),
        dipole=stored.get("dipole"),
    )
    members = {name: stored[name] for name in _MEMBERS}
    return (SweepEnd if of_sweep else Snapshot)(
        **members, evaluation=evaluation, extra=numbered("propagator_state")
    )


def _with_method(arrays: Arrays, settings: dict) -> Arrays:
    """Before format version 3, only the settings of a streamed run tell its propagator."""
    known, method = settings.get("propagator"), 0
    if known:
        method = fingerprint(
            "Langevin" if "thermostat" in known else known["propagator"], len(known["b"])
        )
    return {"method": np.full_like(arrays["status"], method), **arrays}


def _with_thermostat_as_now(arrays: Arrays, settings: dict) -> Arrays:
    """Format version 1 keeps a thermostat's key without its seed, and does not judge the drift of
    its runs.
    """
    key = arrays.get("propagator_state/0")
    if key is None or key.dtype != np.uint32 or "propagator_state/1" in arrays:
        return arrays
    arrays = arrays | {"drift": np.zeros_like(arrays["drift"])}
    if bath := settings.get("propagator", {}).get("thermostat"):
        arrays["propagator_state/1"] = np.broadcast_to(np.array(bath["seed"], np.uint32), key.shape)
    return arrays
