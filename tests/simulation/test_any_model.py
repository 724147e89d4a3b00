"""A run and its gradient on every kind of surface, and on models made of ordinary JAX functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import expm
from jax.sharding import Mesh, PartitionSpec

import jaxmag as jm
from tests.support import (
    DATA,
    HEH,
    START,
    TRAP,
    TRAP_START,
    WAVY,
    WAVY_START,
    finish,
    python,
    solve_with_scipy,
)

pytestmark = pytest.mark.usefixtures("unoptimized")

GRID = np.linspace(-3.0, 3.0, 7)


def tables(x):
    """The atoms stay between two knots, where these are smooth."""
    interval = jnp.searchsorted(GRID, x)
    (positive,) = jnp.nonzero(x > 0.0, size=2)
    counts = jnp.bincount(jnp.digitize(x, GRID), length=8)
    values = jnp.interp(x, GRID, GRID**2) + jnp.take(GRID, interval) * x + jnp.polyval(GRID[:3], x)
    return (
        values.sum()
        + x[positive].prod() * counts.max()
        + jnp.piecewise(x, [x < 0.0], [jnp.cos, jnp.sinh]).sum()
    )


def rearrangements(x):
    ordered = (
        jnp.sort(x) @ jnp.cumsum(x)
        + jnp.median(x)
        + x[jnp.argsort(x)[0]]
        + lax.top_k(x, 2)[0].prod()
    )
    moved = (
        jnp.roll(x, 1) @ jnp.flip(x)
        + x.at[1].add(x[0]).var()
        + jnp.unique(jnp.round(x), size=2).sum() * x[0]
    )
    return (
        ordered
        + moved
        + jnp.convolve(x, x[:2]).sum()
        + jnp.trapezoid(jnp.diff(x) ** 2)
        + jnp.cumprod(x).sum()
    )


def special_functions(x):
    angles = jnp.arctan2(x[0], x[1]) + jnp.arccos(x[2]) + jnp.hypot(x[3], x[4]) + jnp.sinc(x).sum()
    others = (
        special.erf(x)
        + special.gammaln(2.0 + x)
        + jax.nn.softplus(x)
        + jnp.clip(x, -2.0, 2.0)
        + special.i0(x)
    )
    return angles + others.sum() + special.logsumexp(x) + jnp.abs(jnp.fft.rfft(x)).sum()


def linear_algebra(x):
    matrix = jnp.outer(x[:3], x[:3]) + jnp.diag(jnp.arange(1.0, 4.0))
    spectral = (
        jnp.linalg.eigvalsh(matrix)[0]
        + jnp.linalg.slogdet(matrix)[1]
        + jnp.linalg.cholesky(matrix)[1, 0]
    )
    return (
        spectral
        + jnp.linalg.solve(matrix, x[3:]) @ jnp.cross(x[:3], x[3:])
        + jnp.einsum("ij,ji", matrix, matrix)
    )


def control_flow(x):
    looped = lax.fori_loop(0, 3, lambda _, y: jnp.sin(y) + x, x) + lax.map(
        jax.checkpoint(jnp.tanh), x
    )
    branch = lax.cond(x[0] > 0.0, jnp.cos, jnp.sin, x) + lax.switch(
        x.argmax() % 2, [jnp.exp, jnp.cosh], x
    )
    noise = jax.random.normal(jax.random.key(0), x.shape)
    return (looped + branch + noise * jax.jit(jnp.square)(x)).sum()


FAMILIES = [tables, rearrangements, special_functions, linear_algebra, control_flow]


def assert_run_and_gradient(model, start, field, dt, propagator=jm.EXP()):
    """The run against SciPy's solver, and the gradient by the field against differences of runs."""
    settings = {"dt": dt, "steps": 4, "save_every": 2, "propagator": propagator}
    weights = np.random.default_rng(0).normal(size=start.momenta.shape)

    def end(field):
        return (jm.simulate(model, start, field=field, **settings).momenta[-1] * weights).sum()

    change = jm.simulate(model, start, field=field, **settings).momenta[-1] - start.momenta
    exact_change = (
        solve_with_scipy(model, start, np.array([0.0, 0.0, field]), 4 * dt)[1] - start.momenta
    )
    np.testing.assert_allclose(change, exact_change, atol=1e-3 * np.abs(exact_change).max())
    difference = (end(field + 1e-4) - end(field - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(end))(field), difference, rtol=1e-5)


def model_of(*families):
    def energy(positions, field):
        return sum(family(positions.ravel()) for family in families) * (1.0 + field[2] ** 2) / 10

    return jm.Model(WAVY.masses, WAVY.charges, energy)


def test_a_model_of_many_ordinary_functions():
    assert_run_and_gradient(model_of(*FAMILIES), WAVY_START, 0.7, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, lambda x: expm(jnp.outer(x, x)).sum()])
def test_each_family_of_functions_alone(family):
    """Without the others, a family may fit into a single kernel."""
    assert_run_and_gradient(model_of(family), WAVY_START, 0.7, 0.005)


def test_the_kick_by_expm():
    assert_run_and_gradient(TRAP, TRAP_START, 0.7, 0.01, jm.EXP(use_expm=True))


SURFACES = {
    "planar table": lambda: HEH,
    "spatial table": lambda: jm.load_surface(DATA / "93a5b6e/table.json").at_any_field(),
    "fit of two atoms": lambda: jm.load_surface("HeH+"),
    "fit of five atoms": lambda: jm.load_surface(DATA / "45fd1b1/five_atoms.json"),
}


@pytest.mark.parametrize(
    "name",
    [
        "planar table",
        pytest.param("spatial table", marks=pytest.mark.slow),
        pytest.param("fit of two atoms", marks=pytest.mark.slow),
        "fit of five atoms",
    ],
)
def test_every_kind_of_surface(name):
    surface = SURFACES[name]()
    momenta = np.random.default_rng(1).normal(size=surface.geometry.shape) * [
        1,
        1,
        not surface.in_plane,
    ]
    field = np.mean(surface.fields) if isinstance(surface, jm.FittedSurface) else 0.1
    assert_run_and_gradient(surface, jm.State(surface.geometry, momenta), field, 0.5)


@jax.custom_vjp
def spring(positions, stiffness):
    return -stiffness * positions


spring.defvjp(
    lambda x, k: (-k * x, (x, k)), lambda saved, g: (-saved[1] * g, -(saved[0] * g).sum())
)


class ReverseOnly(jm.AbstractModel):
    masses: jax.Array
    charges: jax.Array

    def evaluate(self, positions, field):
        return jm.Evaluation(0.5 * field[2] * (positions**2).sum(), spring(positions, field[2]))


@pytest.mark.slow
def test_the_hessian_of_a_run_whose_forces_have_a_custom_vjp():
    """The stiffness is B, so along the field z(t) = cos(sqrt(B) t)."""
    model = ReverseOnly(jnp.ones(1), jnp.ones(1))
    start = jm.State([[0.0, 0.0, 1.0]], np.zeros((1, 3)))

    def end(field):
        return jm.simulate(model, start, field=field, dt=0.01, steps=100, save_every=50).positions[
            -1, 0, 2
        ]

    np.testing.assert_allclose(
        jax.hessian(end)(2.0), jax.hessian(lambda b: jnp.cos(jnp.sqrt(b)))(2.0), rtol=1e-3
    )


def test_the_gradient_by_a_number_that_only_the_dipole_closes_over():
    def last_dipole(scale):
        model = jm.Model(TRAP.masses, TRAP.charges, TRAP.energy, dipole=lambda x, _: scale * x[0])
        return jm.simulate(model, TRAP_START, field=1.0, dt=0.1, steps=4).dipoles[-1].sum()

    np.testing.assert_allclose(jax.grad(last_dipole)(2.0), end_of_run(1.0).sum(), rtol=1e-12)


def end_of_run(field):
    return jm.simulate(TRAP, TRAP_START, field=field, dt=0.1, steps=4, throw=False).positions[-1]


def test_shard_map_as_the_manual_gives_it():
    mesh = Mesh(jax.devices()[:1], ("fields",))
    split = PartitionSpec("fields")
    sharded = jax.shard_map(
        jax.vmap(end_of_run), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    np.testing.assert_allclose(
        jax.jit(sharded)(np.array([1.0, 2.0]))[1], end_of_run(2.0), rtol=1e-13
    )
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.shard_map(jax.vmap(end_of_run), mesh=mesh, in_specs=split, out_specs=split)(np.ones(2))


def test_export_for_any_number_of_fields():
    fields = jax.ShapeDtypeStruct(jax.export.symbolic_shape("fields"), float)
    exported = jax.export.export(jax.jit(jax.vmap(end_of_run)))(fields)
    np.testing.assert_allclose(
        exported.call(np.array([1.0, 2.0, 3.0]))[1], end_of_run(2.0), rtol=1e-13
    )
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        jax.export.export(
            jax.jit(lambda b: jm.sweep(HEH, START, fields=b, dt=1.0, steps=2).positions)
        )(fields)


def test_an_unknown_release_of_jax_gets_the_barriers_and_nothing_private():
    code = """
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.__version_info__ = (0, 99, 0)
from jax._src.interpreters import batching
import jaxmag as jm
registered = batching.fancy_primitive_batchers
assert not [primitive for primitive in registered if "jaxmag" in primitive.name]
start = jm.State(jm.heh_plus().geometry, [[0, 1, 0], [0, 0, 0]])
def run(field):
    return jm.simulate(jm.heh_plus(), start, field=field, dt=1.0, steps=2)
print(jax.make_jaxpr(run)(1.0))
"""
    program = finish(python(code))
    assert "optimization_barrier" in program and "jaxmag_" not in program
