"""The first stage: the states of a diatomic whose centre of mass is at rest, for each projection m.

With the field along z, and rho = r sin(theta), the Hamiltonian is

    H = p^2 / 2 mu + V(r, theta) - m alpha B / 2 mu
    V = E + (kappa B rho)^2 / 2M + (alpha B rho)^2 / 8 mu

It is split into a spherical "reference", which is an average of V over the angle, and the rest.
The basis functions are the reference's own states, chi_nl(r) Y_lm(theta, phi). So H is diagonal
without a field, a weak field needs few functions beyond the wanted ones, and a strong field only
needs more. H keeps m and the parity of l, which gives small blocks.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.rovibrational.angular import angular_integrals, cap_flux, gauss_angles, multipoles
from jaxmag.rovibrational.arrays import constant, eigh, maximum_overlap
from jaxmag.rovibrational.radial import Grid, RadialStates, edges
from jaxmag.rovibrational.rest_states import RestStates
from jaxmag.rovibrational.sampling import Samples
from jaxmag.rovibrational.selection import Selection

# Tuned: the share of the basis's highest rotational energy up to which an angle counts in the
# reference. That is about the potential energy of the wanted librations.
_REFERENCE_WARMTH = 0.1

_MOST_ELEMENTS = 4_000_000  # of the Hamiltonians of one batch of projections
_BATCH_SIZES = (6, 24)


@dataclasses.dataclass(frozen=True)
class Basis:
    """The sizes of a basis.

    Attributes:
        n_degrees: The harmonics have l below this, which is even.
        n_multipoles: The terms that are kept of each function of the angle.
        extra_radial: The radial functions of each l beyond the wanted vibrations.
        extra_coupled: Those of them whose states are coupled to the centre of mass.
    """

    n_degrees: int
    n_multipoles: int
    extra_radial: int
    extra_coupled: int = 0


class Terms(NamedTuple):
    """The functions in H, with the axes (length, angle). Energies count from `floor`."""

    floor: Real
    reduced_mass: Real
    electronic: Real  # E
    motional: Real  # (kappa B rho)^2 / 2M
    diamagnetic: Real  # (alpha B rho)^2 / 8 mu
    zeeman: Real  # -alpha B / 2 mu
    screened_dipole: Real  # kappa B r
    angle_weights: Real  # (angle,): of the average that makes the reference

    @property
    def potential(self) -> Real:
        return self.electronic + self.motional + self.diamagnetic

    @property
    def reference(self) -> Real:
        """(length,)"""
        return self.potential @ self.angle_weights


class Blocks(NamedTuple):
    """The basis of some projections. Its arrays have the axes (m, parity of l, function, ...).

    The functions run over l = degrees.start + parity + 2 k, and for each k over the radial n. All
    blocks have the same ones, and those with l < |m| are only padding.
    """

    projections: range
    degrees: range
    n_radial: int
    n_multipoles: int
    energies: Real  # (parity, function), of the reference
    functions: Real  # (parity, length, function)

    @classmethod
    def of(
        cls, radial: RadialStates, projections: range, n_radial: int, basis: Basis, lowest: int
    ) -> "Blocks":
        """`radial` holds the reference's states for l = 0, 1, ..., and `lowest` is the least l."""
        degrees = range(lowest - lowest % 2, basis.n_degrees)
        n_points = radial.functions.shape[1]
        energies = radial.energies[degrees.start : degrees.stop, :n_radial]
        functions = radial.functions[degrees.start : degrees.stop, :, :n_radial]
        energies = energies.reshape(-1, 2, n_radial).transpose(1, 0, 2)
        functions = functions.reshape(-1, 2, n_points, n_radial).transpose(1, 2, 0, 3)
        return cls(
            projections=projections,
            degrees=degrees,
            n_radial=n_radial,
            n_multipoles=basis.n_multipoles,
            energies=energies.reshape(2, -1),
            functions=functions.reshape(2, n_points, -1),
        )

    @property
    def n_harmonics(self) -> int:
        return len(self.degrees) // 2

    @property
    def function_degrees(self) -> np.ndarray:
        """l, with the axes (parity, function)."""
        return np.array(self.degrees).reshape(-1, 2).T.repeat(self.n_radial, axis=1)

    @property
    def function_vibrations(self) -> np.ndarray:
        """n, with the axis (function,)."""
        return np.tile(np.arange(self.n_radial), self.n_harmonics)

    @property
    def is_padding(self) -> np.ndarray:
        """(m, parity, function)"""
        return self.function_degrees < np.abs(np.array(self.projections))[:, None, None]

    def matrices(self, curves: Real, integrals: np.ndarray, flips_parity: bool) -> Real:
        """The matrices (m, parity on the right, function, function) of a sum of multipoles.

        Each is a radial integral of its curve (length, multipole) times one of `AngularIntegrals`.
        """
        k, n = self.n_harmonics, self.n_radial
        left = self.functions[::-1] if flips_parity else self.functions
        radial = (left.mT[:, None] * curves.T[:, None]) @ self.functions[:, None]
        # From (parity, multipole, k' n', k n) to (parity, k', k, multipole, n' n).
        radial = radial.reshape(2, -1, k, n, k, n).transpose(0, 2, 4, 1, 3, 5)
        summed = integrals @ radial.reshape(2, k, k, -1, n * n)
        # From (parity, k', k, m, n' n) to (m, parity, k' n', k n).
        n_projections = integrals.shape[3]
        summed = summed.reshape(2, k, k, n_projections, n, n).transpose(3, 0, 1, 4, 2, 5)
        return summed.reshape(n_projections, 2, k * n, k * n)


def batch_size(n_radial: int, basis: Basis) -> int:
    """How many projections are solved at once."""
    block_size = n_radial * basis.n_degrees // 2
    return int(np.clip(_MOST_ELEMENTS // (2 * block_size**2), *_BATCH_SIZES))


def terms_of(samples: Samples, masses: Real, grid: Grid, n_degrees: int) -> Terms:
    """The functions in the Hamiltonian, from the model's values on a grid."""
    xp = namespace(samples, masses, grid)
    total_mass = masses.sum()
    reduced_mass = masses.prod() / total_mass
    angles = gauss_angles(samples.energy.shape[1])
    rho = grid.lengths[:, None] * angles.sines
    alpha_b = samples.radial_field @ cap_flux(len(angles.cosines))
    floor = constant(samples.energy).min()
    electronic = samples.energy - floor

    # A molecule that the field aligns vibrates in the curve of its own angle, so the average is
    # taken with Boltzmann's weights at the bottom of the well.
    bottom = constant(electronic).min(axis=1).argmin()
    rotational_constant = 1.0 / (2 * reduced_mass * xp.take(grid.lengths, bottom) ** 2)
    warmth = _REFERENCE_WARMTH * rotational_constant * n_degrees**2
    weights = angles.weights * xp.exp(-xp.take(electronic, bottom, axis=0) / warmth)
    return Terms(
        floor=floor,
        reduced_mass=reduced_mass,
        electronic=electronic,
        motional=(samples.kappa_b * rho) ** 2 / (2 * total_mass),
        diamagnetic=(alpha_b * rho) ** 2 / (8 * reduced_mass),
        zeeman=-alpha_b / (2 * reduced_mass),
        screened_dipole=samples.kappa_b * grid.lengths[:, None],
        angle_weights=weights / weights.sum(),
    )


def hamiltonians(terms: Terms, blocks: Blocks) -> Real:
    """H = (the reference's energies) + (V - reference) + m zeeman, for each m and parity."""
    xp = namespace(terms, blocks.energies)
    count = blocks.n_multipoles
    scalar = angular_integrals(blocks.projections, blocks.degrees, count).scalar
    m = np.array(blocks.projections)[:, None]

    anisotropy = multipoles(terms.potential - terms.reference[:, None], count)
    curves = xp.concatenate([anisotropy, multipoles(terms.zeeman, count)], axis=1)
    field_terms = blocks.matrices(curves, np.concatenate([scalar, m * scalar], axis=-1), False)

    # The padding has no couplings, and lies above every state that matters.
    above_all = 2.0 * constant(blocks.energies).max()
    diagonal = blocks.energies + above_all * blocks.is_padding
    return field_terms + diagonal[..., None] * np.eye(diagonal.shape[-1])


def states_at_rest(
    terms: Terms,
    dipoles: Real | None,
    radial: RadialStates,
    selection: Selection,
    basis: Basis,
    projections: range,
) -> RestStates:
    """The states of these projections. `dipoles` (length, angle, 3) is None if no lines are wanted.

    The `expectations` are the weights of each state next to the two walls.
    """
    xp = namespace(terms, radial, dipoles)
    lowest = min(abs(m) for m in projections)
    n_vibrations = selection.count_at(lowest)
    n_radial = min(n_vibrations + basis.extra_radial, radial.energies.shape[1])
    blocks = Blocks.of(radial, projections, n_radial, basis, lowest)

    matrices = hamiltonians(terms, blocks)
    energies, vectors = eigh(matrices)
    order, n_wanted = _order_of_states(constant(matrices), constant(vectors), blocks, selection)

    n_coupled = min(n_vibrations + basis.extra_coupled, n_radial)
    kept = order[..., : n_coupled * blocks.n_harmonics if basis.extra_coupled else n_wanted]
    energies = xp.take_along_axis(energies, kept, axis=2)
    vectors = xp.take_along_axis(vectors, kept[:, :, None], axis=3)

    integrals = angular_integrals(projections, blocks.degrees, basis.n_multipoles)
    angles = gauss_angles(terms.electronic.shape[1])

    def by_sector(values: Real) -> Real:
        """From the parity of l to that of l - m, on the second axis."""
        m = np.array(projections)[: len(values), None]
        return values[np.arange(len(values))[:, None], (m + np.arange(2)) % 2]

    def raising(values: Real) -> Real:
        """<m + 1| values sin(theta) e^(i phi) |m>"""
        operator = blocks.matrices(multipoles(values, basis.n_multipoles), integrals.raising, True)
        return by_sector(vectors[1:, ::-1].mT @ operator @ vectors[:-1])

    def axial(values: Real) -> Real:
        """<m| values cos(theta) |m>"""
        operator = blocks.matrices(multipoles(values, basis.n_multipoles), integrals.axial, True)
        return by_sector(vectors[:, ::-1].mT @ operator @ vectors)

    dipole_raising = None
    dipole_axial = None
    if dipoles is not None:
        dipole_raising = raising(dipoles[..., 0] / angles.sines)
        dipole_axial = axial(dipoles[..., 2] / angles.cosines)
    edge_weights = _edge_weights(constant(blocks.functions), constant(vectors), blocks)
    n_real_harmonics = [(basis.n_degrees - abs(m) + 1) // 2 for m in projections]
    return RestStates(
        energies=by_sector(energies),
        motional=raising(terms.screened_dipole) if basis.extra_coupled else None,
        dipole_raising=dipole_raising,
        dipole_axial=dipole_axial,
        expectations=by_sector(edge_weights),
        n_coupled=tuple(n_coupled * count for count in n_real_harmonics),
        n_distant=max(n_vibrations, n_coupled - 2) * blocks.n_harmonics,
    )


def _wanted_slots(selection: Selection, projections: range) -> np.ndarray:
    """v and the rank (J - |m|) // 2 of the wanted levels, or -1: (2, m, parity, slot)."""
    vibration, rotation = selection.multiplets
    orders = np.abs(np.array(projections))
    is_member = (rotation >= orders[:, None, None]) & (rotation % 2 == np.arange(2)[:, None])
    block, parity, multiplet = np.nonzero(is_member)
    slot = is_member.cumsum(axis=2)[block, parity, multiplet] - 1

    slots = np.full((2, len(orders), 2, slot.max() + 1), -1)
    slots[0, block, parity, slot] = vibration[multiplet]
    slots[1, block, parity, slot] = (rotation[multiplet] - orders[block]) // 2
    return slots


def _order_of_states(
    matrices: Real, vectors: Real, blocks: Blocks, selection: Selection
) -> tuple[Real, int]:
    """The order (m, parity, state) that `RestStates` asks for, and the most wanted ones in a block.

    The levels are named by their maximum overlap with those of a rotor that keeps its v, whose J
    counts upwards from |m|. The other states follow by their mean v, which a dipole hardly changes.
    """
    xp = namespace(matrices, vectors)
    k, n = blocks.n_harmonics, blocks.n_radial
    n_projections = len(blocks.projections)
    vibration, rank = _wanted_slots(selection, blocks.projections)
    is_wanted = vibration >= 0
    n_vibrations = int(vibration.max()) + 1
    n_wanted = vibration.shape[-1]

    # These have the axes (m, parity, v, k, ...).
    rotors = xp.diagonal(matrices.reshape(n_projections, 2, k, n, k, n), axis1=3, axis2=5)
    rotor_states = eigh(xp.moveaxis(rotors, -1, 2)[:, :, :n_vibrations])[1]
    components = vectors.reshape(n_projections, 2, k, n, -1).swapaxes(2, 3)[:, :, :n_vibrations]
    overlaps = rotor_states[..., : rank.max() + 1].mT @ components  # (m, parity, v, rank, state)

    block = np.arange(n_projections)[:, None, None]
    parity = np.arange(2)[:, None]
    chosen = maximum_overlap(overlaps[block, parity, vibration, rank] ** 2, is_wanted)

    is_chosen = is_wanted[..., None] & (chosen[..., None] == np.arange(k * n))  # (..., slot, state)
    vibration_or_last = np.where(blocks.is_padding, n, blocks.function_vibrations)
    mean_vibration = (vibration_or_last[:, :, None] @ vectors**2)[:, :, 0]
    keys = xp.where(is_chosen.any(axis=2), is_chosen.argmax(axis=2) - n_wanted, mean_vibration)
    return xp.argsort(keys, axis=-1), n_wanted


def _edge_weights(functions: Real, vectors: Real, blocks: Blocks) -> Real:
    """The weight of each state next to each wall, with the axes (m, parity, state, wall)."""
    k, n = blocks.n_harmonics, blocks.n_radial
    at_edges = edges(functions, axis=1).reshape(2, 2, k, n).transpose(0, 2, 3, 1)
    coefficients = vectors.reshape(len(vectors), 2, k, n, -1)
    amplitudes = coefficients.mT @ at_edges  # (m, parity, k, state, wall)
    return (amplitudes**2).sum(axis=2)
