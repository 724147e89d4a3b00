"""Positions and momenta, and Maxwell starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmag import printing, units
from jaxmag.aliases import ModelLike, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_array, as_flag, as_key, as_scalar, is_traced
from jaxmag.compiler.xla import sum_of_products
from jaxmag.components import Components
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import require_plain_velocities


class State(eqx.Module):
    """Where a run starts. Leading axes make a batch of starts.

    Args:
        positions: In bohr, shape (N, 3) or (..., N, 3).
        momenta: Kinetic momenta of the same shape: mass times velocity, except for a
            `PhaseSpaceModel`.

    Examples:
        >>> State([[0, 0, 0], [1.4, 0, 0]], [[0, 1, 0], [0, -1, 0]]).momenta.shape
        (2, 3)
    """

    positions: Float[Array, "*runs atoms 3"]
    momenta: Float[Array, "*runs atoms 3"]

    def __init__(
        self, positions: Unchecked[PositionsLike], momenta: Unchecked[PositionsLike]
    ) -> None:
        self.positions = as_array("positions", positions, finite=False)
        self.momenta = as_array("momenta", momenta, finite=False)
        shape = self.positions.shape
        if len(shape) < 2 or shape[-1] != 3 or 0 in shape:
            raise ValueError(
                f"positions must have shape (N, 3), or (starts, N, 3) for a batch, "
                f"got shape {shape}"
            )
        if self.momenta.shape != shape:
            raise ValueError(
                f"momenta must have the shape of positions, {shape}, got shape {self.momenta.shape}"
            )

    def _printed_rows(self) -> dict[str, str | None]:
        """The vectors of a few atoms, and otherwise the range of their components."""
        is_batch = self.positions.ndim > 2
        if is_batch or len(self.positions) > printing.PRINTED_ROWS or is_traced(self):
            return {
                "positions": printing.numbers(self.positions, ".6g", "bohr"),
                "momenta": printing.numbers(self.momenta, ".6g", "in atomic units"),
            }
        rows: dict[str, str | None] = {}
        for index in range(len(self.positions)):
            position = printing.numbers(np.asarray(self.positions)[index], ".5f")
            momentum = printing.numbers(np.asarray(self.momenta)[index], ".5g")
            rows[f"atom {index + 1}"] = f"at ({position}) bohr, with momentum ({momentum})"
        return rows

    @printing.summary
    def __repr__(self) -> str:
        *batch, atoms, _ = self.positions.shape
        size = printing.batch_of(batch, "states") + printing.counted(atoms, "atom")
        return printing.block(f"{type(self).__name__}: {size}", self._printed_rows())


def check_atoms(model: AbstractModel, positions: Array) -> None:
    """Refuse `positions` that are not for the atoms of `model`."""
    if positions.shape[-2:] != (len(model.masses), 3):
        raise ValueError(
            f"the model has {len(model.masses)} atoms, but positions have shape {positions.shape}"
        )


def own_geometry(
    model: ModelLike, positions: Unchecked[PositionsLike | None]
) -> Unchecked[PositionsLike]:
    """`positions`, or the model's geometry if they are None."""
    if positions is None:
        positions = as_model(model).geometry
    if positions is None:
        raise ValueError("this model has no geometry of its own: pass positions")
    return positions


def kinetic_energy(
    masses: Float[ArrayLike, "... atoms"], momenta: Float[Array, "... atoms 3"] | Components
) -> Array:
    """The sum of p^2/2m over the atoms."""
    if isinstance(momenta, Components):
        # Putting them together at every step would slow a sweep down by up to a half.
        atom_squares = [x * x + y * y + z * z for x, y, z in momenta.atoms]
        return sum_of_products(0.5 / jnp.asarray(masses), jnp.stack(atom_squares))
    # Slices, since XLA reduces an axis of length 3 slowly.
    squares = momenta[..., 0] ** 2 + momenta[..., 1] ** 2 + momenta[..., 2] ** 2
    return 0.5 * (squares / masses).sum(axis=-1)


def maxwell_momenta(
    model: AbstractModel, temperature: ScalarLike, key: Array, shape: tuple[int, ...]
) -> Array:
    """Momenta of `shape` (..., atoms, 3) from Maxwell's distribution at `temperature` in kelvin."""
    widths = jnp.sqrt(model.masses * (units.kelvin * temperature))
    momenta = widths[:, None] * jax.random.normal(key, shape, float)
    if model.in_plane:
        return jnp.where(jnp.arange(3) < 2, momenta, 0.0)
    return momenta


def thermal_state(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    temperature: Unchecked[ScalarLike],
    key: Unchecked[Array],
    zero_momentum: Unchecked[bool] = False,
) -> State:
    """Maxwell momenta at given positions: each component is normal with the variance m k T.

    An in-plane model gets none along z. The positions are not sampled, so a start at the minimum
    holds half of the thermal energy of vibration; `ensemble` samples both.

    Args:
        model: Gives the masses.
        positions: Shape (N, 3), or (..., N, 3) for a batch of independent starts. The default is
            the model's geometry.
        temperature: In kelvin.
        key: A JAX random key.
        zero_momentum: Take the velocity of the centre of mass out, so that the total kinetic
            momentum starts at zero. By default it is kept, since in a field it couples to the
            internal motion.

    Returns:
        A `State` at `positions`.

    Examples:
        >>> import jaxmag as jm
        >>> key = jax.random.key(0)
        >>> start = thermal_state(jm.heh_plus(), temperature=300.0, key=key, zero_momentum=True)
        >>> bool(abs(start.momenta.sum(axis=0)).max() < 1e-14)
        True
    """
    model = as_model(model)
    require_plain_velocities(model, "Maxwell's distribution")
    positions = as_array("positions", own_geometry(model, positions))
    check_atoms(model, positions)
    temperature = as_scalar("temperature", temperature, minimum=0.0)
    zero_momentum = as_flag("zero_momentum", zero_momentum)
    momenta = _thermal_momenta(model, temperature, as_key(key), positions.shape, zero_momentum)
    return State(positions, momenta)


@eqx.filter_jit
def _thermal_momenta(
    model: AbstractModel,
    temperature: ScalarLike,
    key: Array,
    shape: tuple[int, ...],
    zero_momentum: bool,
) -> Array:
    momenta = maxwell_momenta(model, temperature, key, shape)
    if not zero_momentum:
        return momenta
    mass_fractions = (model.masses / model.masses.sum())[:, None]
    return momenta - mass_fractions * momenta.sum(axis=-2, keepdims=True)
