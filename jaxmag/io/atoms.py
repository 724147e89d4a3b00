"""A run as ASE's `Atoms`."""

import warnings
from typing import TYPE_CHECKING

from jaxmag.io.runs.extxyz import frames_as_atoms
from jaxmag.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from ase import Atoms
else:
    Atoms = object  # ASE is imported where it is used


def to_ase(run: Trajectory) -> list[Atoms]:
    """A run as a list of `ase.Atoms`, which `ase.visualize.view` animates and `ase.io.write` saves
    in any format.

    Args:
        run: A single run. If it failed there is a warning, and the list ends at the failure.

    Returns:
        An `Atoms` for each frame, in ASE's units. It has the masses, kinetic momenta, potential
        energy, and any dipole and cell; `info` has `time_fs`, `total_energy` and `field_au`.
    """
    if run.status.ndim:
        raise ValueError(
            f"to_ase takes one run, but this is a batch of shape {run.status.shape}: pick one by index"
        )
    for failure in run.failures():
        warnings.warn(f"the frames end where the run failed, {failure}", stacklevel=2)
    return list(frames_as_atoms(run))
