"""Plans of `recommend` against an outside solver, and against a scan over all methods and steps.

    python experiments/recommendation.py [heh] [water] [dense] [time]

The exact motion comes from Diffrax's Dopri8, and is compared at steps drawn at random, not at the
pilots' frames.
"""

import general_solver  # isort: skip
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import in_new_process, standard_start

import jaxmag as jm

TOLERANCES = 10.0 ** -np.arange(2, 8)
MARKS = 1000
FRAMES = 100
SAMPLES = 300
SCHEMES = {
    name: scheme for name, scheme in vars(jm.schemes).items() if isinstance(scheme, jm.Scheme)
}
METHODS = {
    **{
        f"{kick.__name__}({name})": kick(SCHEMES[name])
        for kick in (jm.ExactKick, jm.EXP, jm.TAJ)
        for name in SCHEMES
    },
    **{f"ACM({name})": jm.ACM(SCHEMES[name]) for name in ("VV", "RK4")},
    "FilteredVerlet": jm.FilteredVerlet(),
}
# A process as a user starts it: without a cache of compilations, and without the flag that Diffrax
# needs.
TIMED = """
import time, jax, jaxmag as jm
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
start = jm.State([[0, 0, 0], [1.45576, 0, 0]], [[1.2, 1.0, 0], [-0.6, -0.8, 0]])
jm.recommend(jm.heh_plus(), start, field={}, duration=24 * jm.units.ps, tolerance={})
print(time.process_time())
"""


def dense_model():
    """Two atoms in an anharmonic trap, with a curvature that depends on the positions and has no
    zero to exploit.
    """

    def energy(positions, field):
        return 0.5 * (positions**2).sum() + 0.1 * (positions[0] @ positions[1]) ** 2

    def curvature(positions, field):
        slopes = jax.jacfwd(
            lambda x: 0.2 * field.sum() * jnp.sin(x + 2.0 * jnp.roll(x, 1) + x.sum())
        )(positions.ravel())
        return slopes - slopes.T

    start = jm.State(
        [[0.25, -0.1, 0.05], [-0.15, 0.3, 0.2]], [[0.1, 0.2, -0.15], [0.25, -0.05, 0.3]]
    )
    return jm.Model([1.0, 2.5], [1.0, -0.6], energy, curvature), start


def cases(name):
    """The model, the start, and for each case the field, the duration and Dopri8's step."""
    if name == "heh":
        steps = {0.1: 8.0, 10.0: 8.0, 100.0: 3.0, 1000.0: 0.4}
        return (
            jm.heh_plus(),
            standard_start(),
            [([0, 0, b], 24 * jm.units.ps, dt) for b, dt in steps.items()],
        )
    if name == "water":
        water = jm.load_surface("H2O")
        start = jm.thermal_state(water, temperature=300.0, key=jax.random.key(0))
        return water, start, [([0.05, 0.1, 0.15], jm.units.ps, 6.0)]
    return *dense_model(), [([0.6, -0.9, 1.5], 500.0, 0.02)]


@eqx.filter_jit
def scanned(model, start, field, propagator, interval, count, exact, limit):
    """The largest error at the frames `exact`. The run ends once it has passed `limit`."""

    def frame(carry):
        index, state, error = carry
        state = jax.lax.fori_loop(
            0, count, lambda _, s: propagator.step(model, s, field, interval / count), state
        )
        return (
            index + 1,
            state,
            jnp.maximum(error, jnp.linalg.norm(state.positions - exact[index], axis=-1).max()),
        )

    first = (1, propagator.init(model, start, field), 0.0)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < len(exact)) & (carry[2] <= limit), frame, first
    )[2]


def cheapest(model, start, field, duration, exact, plans, methods):
    """For each tolerance the least cost, and its method, among steps 7% apart down to a tenth of
    the cheapest plan.
    """
    best = {tolerance: (plan.evaluations, "the plan") for tolerance, plan in plans.items()}
    costs = [cost for cost, _ in best.values()]
    ladder = np.exp(np.arange(np.log(min(costs) / 10), np.log(max(costs)), 0.07))
    for name, method in methods.items():
        for count in np.unique(np.ceil(ladder / FRAMES / method.evaluations).astype(int)):
            cost = count * FRAMES * method.evaluations
            if beatable := [tolerance for tolerance in best if cost < best[tolerance][0]]:
                numbers = map(jnp.asarray, (duration / FRAMES, count, exact, max(beatable)))
                error = scanned(model, start, field, method, *numbers)
                best |= {tolerance: (cost, name) for tolerance in beatable if error <= tolerance}
    return best


def check(model, start, advance, methods, field, duration, dt):
    def marks(dt):
        found = [jnp.stack([start.positions, start.momenta])]
        for _ in range(MARKS):
            found.append(advance(found[-1], field, duration / MARKS, dt))
        return np.array(found)

    def true_error(plan):
        every = next(
            n for n in range(plan.steps // 100_000 + 1, plan.steps + 1) if plan.steps % n == 0
        )
        settings = {
            "dt": plan.dt,
            "steps": plan.steps,
            "save_every": every,
            "propagator": plan.propagator,
        }
        positions = np.asarray(jm.simulate(model, start, field=field, **settings).positions)
        last = len(positions) - 1
        errors = []
        # mostly late ones
        for frame in (last * np.random.default_rng(0).random(SAMPLES) ** 0.25).astype(int):
            mark, rest = divmod(int(frame) * MARKS, last)
            there = advance(exact[mark], field, rest / last * duration / MARKS, dt)[0]
            errors.append(np.linalg.norm(positions[frame] - there, axis=-1).max())
        return max(errors)

    exact = marks(dt)
    doubt = np.abs(exact - marks(1.3 * dt))[:, 0].max()
    print(
        f"{np.linalg.norm(field):.4g} B0, {duration / jm.units.fs:.0f} fs; Dopri8's two steps "
        f"agree to {doubt:.0e} bohr"
    )
    plans = {
        t: jm.recommend(model, start, field=field, duration=duration, tolerance=t)
        for t in TOLERANCES
    }
    reached = {tolerance: plan for tolerance, plan in plans.items() if plan.reached}
    best = cheapest(model, start, field, duration, exact[:: MARKS // FRAMES, 0], reached, methods)
    for tolerance, plan in plans.items():
        if not plan.reached:
            print(f"  {tolerance:.0e}  {plan.verdict()}")
            continue
        error = true_error(plan)
        cost, method = best[tolerance]
        print(
            f"  {tolerance:.0e}  {repr(plan).split(',')[0]:22} {plan.evaluations:9,} evaluations, "
            f"{plan.evaluations / cost:.2f} of {method:22} true error {error / tolerance:.2f} of "
            "the tolerance and "
            f"{error / plan.error:.2f} of .error; pilots "
            f"{plan.pilot_evaluations / plan.evaluations:.0f} runs",
            flush=True,
        )


warnings.filterwarnings("ignore", "A tolerance of")
for name in sys.argv[1:] or ("heh", "water", "dense", "time"):
    print(f"== {name}")
    if name == "time":
        for field, tolerance in ((10.0, 1e-4), (1000.0, 1e-7)):
            output, seconds, _ = in_new_process(
                "-c", TIMED.format(field, tolerance), XLA_FLAGS="", EQX_ON_ERROR="raise"
            )
            print(
                f"  {field:g} B0, {tolerance:g} bohr: {seconds:.0f} s, {float(output):.0f} s of "
                "the processor"
            )
        continue
    model, start, each = cases(name)
    advance = general_solver.flow(model, start)
    # In water's weak field the kicks hardly differ, and each takes long to compile.
    methods = {
        key: method
        for key, method in METHODS.items()
        if name != "water" or isinstance(method, jm.ExactKick)
    }
    for field, duration, dt in each:
        check(model, start, advance, methods, jnp.array(field, float), duration, dt)
