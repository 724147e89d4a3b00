"""What the levels warn of, refuse and print."""

import dataclasses
import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.rovibrational.electronic_state import refuse_orbital_momentum, warn_of_spin

ION = jm.load_surface("HeH+-wide")


@pytest.fixture(scope="module")
def lines():
    return jm.quantum_lines(ION, field=0.0, temperature=0.0, rotations=2)


@pytest.mark.parametrize(("multiplicity", "spin_projection"), [(3, -1.0), (3, 0.0), (None, -0.5)])
def test_every_open_shell_is_warned_of(multiplicity, spin_projection):
    with pytest.warns(UserWarning, match="open shell.*0.93 cm-1 apart for each tesla"):
        warn_of_spin(
            dataclasses.replace(ION, multiplicity=multiplicity, spin_projection=spin_projection)
        )
    with warnings.catch_warnings(action="error"):
        warn_of_spin(ION)


def with_monopole(surface, orbital_momentum):
    """The surface, as if its points were those of a state with this Lambda, in the lower of its
    Zeeman levels.
    """
    points = surface.points
    bonds = points.positions[:, 1] - points.positions[:, 0]
    signs = np.sign((bonds * points.fields).sum(axis=1, keepdims=True))
    monopoles = orbital_momentum * signs * bonds / np.linalg.norm(bonds, axis=1, keepdims=True) ** 3
    added = np.array(
        [
            np.kron([[1, -1], [-1, 1]], np.cross(np.eye(3), b))[np.triu_indices(6, 1)]
            for b in monopoles
        ]
    )
    return eqx.tree_at(lambda fit: fit.points.curvatures, surface, points.curvatures + added)


@pytest.mark.parametrize("name", ["H2", "HeH+", "H2-wide", "HeH+-wide"])
def test_a_fit_is_refused_only_if_its_points_have_a_monopole(name):
    surface = jm.load_surface(name)
    refuse_orbital_momentum(surface)
    for orbital_momentum in (1, -1, 2):
        with pytest.raises(ValueError, match="as a Pi state does"):
            jm.levels(with_monopole(surface, orbital_momentum), field=0.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_fit_and_a_table_of_hydroxyl_are_refused():
    radical = jm.HartreeFock("O H", "sto-3g", spin_projection=-0.5)
    bond = [[0, 0, 0], [0, 0, 1.9]]
    field = 10 * jm.units.tesla
    fit = jm.fit_surface(
        radical, bond, fields=(0, field), key=jax.random.key(0), max_points=84, progress=False
    )
    table = jm.tabulate(radical, field=field, bond_lengths=np.linspace(1.6, 2.3, 8), angles=4)
    for model in (fit, table, radical):
        with pytest.raises(ValueError, match="as a Pi state does"):
            jm.levels(model, bond, field=field)


def test_the_advice_for_a_level_past_the_range_works():
    with pytest.raises(ValueError, match="reaches past") as refusal:
        jm.levels(ION, field=0.0, vibrations=9, rotations=0)
    assert "HeH+-wide" not in str(refusal.value)
    vibrations = int(re.search(r"at most vibrations (\d+)", str(refusal.value))[1])
    assert (
        len(jm.levels(ION, field=0.0, vibrations=vibrations, rotations=0).energies)
        == vibrations
        > 2
    )


def test_levels_and_lines_print_their_numbers(lines):
    printed = repr(lines.levels).splitlines()
    assert len(printed) == 9
    assert "18 levels" in printed[0]
    assert re.fullmatch(r" +0 1 -1 +66\.8\d{3}", printed[3])  # measured: 67.05

    printed = repr(lines).splitlines()
    assert len(printed) == 8
    assert re.search(r"297\d\.\d{4} .* 0 0 \+0 +1 1 [+-][01]", printed[2])  # R(0), at 2972.57


def test_any_part_or_batch_of_a_result_prints(lines):
    assert "1 level," in repr(lines.levels[9])
    assert repr(lines.levels[lines.levels.rotation > 2]) == "Levels: 0 levels"

    batch = jax.tree.map(
        lambda leaf: jnp.stack([leaf, leaf * (2 if leaf.dtype.kind == "f" else 1)]), lines
    )
    assert re.search(r"2 sets of 18 levels.*66\.8\d+ to 133\.6", repr(batch.levels), re.DOTALL)
    assert "2 sets of 1 level," in repr(batch.levels[9])
    assert re.search(r"2 sets of.*297\d\.\d+ to 594", repr(batch), re.DOTALL)

    traced = []
    shapes = jax.eval_shape(
        lambda inner: traced.append(repr(inner) + repr(inner.levels)) or inner, lines
    )
    assert "traced, shape (18,)" in traced[0]
    assert "wavenumbers" in repr(shapes)
