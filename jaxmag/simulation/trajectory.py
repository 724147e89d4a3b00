"""The result of a run or of a batch of runs."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag import printing, units
from jaxmag.aliases import Real, Unchecked
from jaxmag.checks import is_traced, known_values, namespace, on_device
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import kinetic_energy
from jaxmag.status import Status

_PRINTED_FAILURES = 3


class SweepEnd(Snapshot):
    """A sweep's `.final`.

    Its first axis belongs to the fields, so the next sweep pairs it with its own.
    """


class Trajectory(eqx.Module):
    """Saved frames, of which frame 0 is the start. Everything is in atomic units.

    In a batch every array leads with the axes (fields, starts), and indexing picks runs: `runs[3]`.
    A failed run has a `status` other than `Status.OK`. It keeps its frames up to the failure, and
    the rest are NaN.

    Attributes:
        times: Shape (frames,).
        positions: Shape (frames, N, 3).
        momenta: Kinetic momenta, shape (frames, N, 3).
        total_energy: Shape (frames,).
        status: A `Status`.
        final: The `Snapshot` that continues the run exactly when given as `start`; from extended
            XYZ, a `State`.
        field: A 3-vector.
        masses: Shape (N,).
        charges: Shape (N,).
        symbols: The element symbols, or None.
        dipoles: Shape (frames, 3), or None if the model or the file gives none.
        cell: The lattice vectors of a periodic model as rows, zero along an open direction; or
            None.
        dt: The length of a step, or None if a file does not say.
        charge: The molecule's total charge, or None if its model states none.
        multiplicity: 2S + 1, or None.
        spin_projection: M_S along the field, or None.
        stored_velocities: Those of a `PhaseSpaceModel`, or else None. Read `velocities`.
    """

    times: Float[Array, "*runs frames"]
    positions: Float[Array, "*runs frames atoms 3"]
    momenta: Float[Array, "*runs frames atoms 3"]
    total_energy: Float[Array, "*runs frames"]
    status: Int[Array, "*runs"]
    final: Unchecked[Snapshot]
    field: Float[Array, "*runs 3"]
    masses: Float[Array, "*runs atoms"]
    charges: Float[Array, "*runs atoms"]
    symbols: tuple[str, ...] | None = eqx.field(static=True, default=None)
    dipoles: Float[Array, "*runs frames 3"] | None = None
    cell: Float[Array, "*runs 3 3"] | None = None
    dt: Float[Array, "*runs"] | None = None
    charge: int | float | None = eqx.field(static=True, default=None)
    multiplicity: int | None = eqx.field(static=True, default=None)
    spin_projection: float | None = eqx.field(static=True, default=None)
    stored_velocities: Float[Array, "*runs frames atoms 3"] | None = None

    @property
    def energy_error(self) -> Float[Array, "*runs"]:
        """The standard deviation of the total energy over the frames; NaN for a failed run."""
        xp = namespace(self.total_energy, self.status)
        energies = xp.asarray(self.total_energy)
        failed = xp.asarray(self.status) != 0
        variance = (energies - energies[..., :1]).var(axis=-1)
        # Guarded, so that the gradient is zero and not NaN where the energy is constant.
        is_constant = variance == 0.0
        safe_variance = xp.where(is_constant, 1.0, variance)
        deviation = xp.where(is_constant, 0.0, xp.sqrt(safe_variance))
        return on_device(deviation + xp.where(failed, np.nan, 0.0))

    @property
    def velocities(self) -> Float[Array, "*runs frames atoms 3"]:
        """dx/dt in each frame: the momenta over the masses, except for a `PhaseSpaceModel`."""
        if self.stored_velocities is not None:
            return self.stored_velocities
        xp = namespace(self.momenta, self.masses)
        return on_device(xp.asarray(self.momenta) / xp.asarray(self.masses)[..., None, :, None])

    @property
    def kinetic_energy(self) -> Float[Array, "*runs frames"]:
        """The sum of p^2/2m in each frame."""
        return kinetic_energy(self.masses[..., None, :], self.momenta)

    @property
    def potential_energy(self) -> Float[Array, "*runs frames"]:
        """The model's energy in each frame."""
        return self.total_energy - self.kinetic_energy

    def __getitem__(
        self, index: Unchecked[int | slice | tuple | list | np.ndarray]
    ) -> "Trajectory":
        if self.status.ndim == 0:
            raise TypeError(
                "this is a single run. Index its arrays to pick frames, as in run.positions[-1]"
            )
        numbers = np.arange(self.status.size).reshape(self.status.shape)
        # NumPy refuses an index out of range; JAX would clip
        chosen = np.unravel_index(numbers[index], numbers.shape)

        def picked(array: Unchecked[Real]) -> Unchecked[Real]:
            """In NumPy where the values are known, which compiles nothing."""
            return array[chosen] if is_traced(array) else np.asarray(array)[chosen]

        part = on_device(jax.tree.map(picked, self))
        if isinstance(part.final, SweepEnd) and not _keeps_first_axis(index, self.status.ndim):
            return eqx.tree_at(lambda run: run.final, part, Snapshot.of(part.final))
        return part

    def __iter__(self) -> Iterator["Trajectory"]:
        if self.status.ndim == 0:
            raise TypeError("this is a single run, not a batch of runs")
        return (self[index] for index in range(len(self.status)))

    def failures(self) -> list[str]:
        """Say which runs failed, when and why.

        Returns:
            A sentence for each failed run.
        """
        known = known_values((self.status, self.times, self.field, self.total_energy))
        if is_traced(known):  # only the statuses can be known, as under `jacfwd` of a `vmap`
            status, *_ = known
            return [Status(code).message for code in np.ravel(status) if code]

        status, times, fields, energies = map(np.asarray, known)
        frames_kept = np.isfinite(energies).sum(axis=-1)
        sentences = []
        for index in map(tuple, np.argwhere(status != Status.OK)):
            which = ""
            if index:
                strength = np.linalg.norm(fields[index])
                which = f"run {', '.join(map(str, index))} at {strength:g} B0, "
            when = "at the start"
            if frames_kept[index]:
                last_time = times[index][frames_kept[index] - 1]
                when = f"after {last_time / units.fs:g} fs"
            sentences.append(f"{which}{when}: {Status(status[index]).message}")
        return sentences

    @printing.summary
    def __repr__(self) -> str:
        *batch, frames, atoms, _ = self.positions.shape
        runs = printing.batch_of(batch, "runs")
        if is_traced(self):
            return f"Trajectory: {runs}{printing.counted(atoms, 'atom')}, {frames:,} frames, traced"

        size = f"{runs}{atoms} atom{'s' * (atoms > 1)}, {frames:,} frames"
        duration = np.ptp(np.asarray(self.times), axis=-1).max() / units.fs
        strengths = np.linalg.norm(self.field, axis=-1)
        lines = [
            f"Trajectory: {size} over {duration:g} fs",
            f"  field         {printing.span(strengths, 'g')} B0",
        ]

        succeeded = np.asarray(self.status) == Status.OK
        if succeeded.any():
            errors = np.asarray(self.energy_error)[succeeded]
            lines.append(f"  energy error  {printing.span(errors, '.2e')} hartree")

        failures = self.failures()
        if not failures:
            lines.append("  status        OK")
        lines += [f"  failed        {failure}" for failure in failures[:_PRINTED_FAILURES]]
        if len(failures) > _PRINTED_FAILURES:
            lines.append(f"  and {len(failures) - _PRINTED_FAILURES:,} more failed runs")
        return "\n".join(lines)


def _keeps_first_axis(index: object, n_axes: int) -> bool:
    """Whether what `index` picks from a batch with `n_axes` axes still leads with its first."""
    entries = index if isinstance(index, tuple) and index else (index,)
    first, *rest = entries
    if first is Ellipsis and len(rest) == n_axes:  # it stands for no axis
        first = rest[0]
    return isinstance(first, slice) or first is Ellipsis or np.ndim(first) == 1


class SimulationError(RuntimeError):
    """A run failed.

    Args:
        run: The result, with the frames up to the failure. It is kept as `.run`.
    """

    def __init__(self, run: Trajectory) -> None:
        first, *others = run.failures()
        more = f" ({len(others):,} more runs failed)" if others else ""
        super().__init__(
            f"{first}{more}. The frames so far are in this error's `.run`; throw=False returns them"
        )
        self.run = run

    def __reduce__(self) -> tuple:
        return SimulationError, (self.run,)
