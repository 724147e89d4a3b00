"""Energy and position errors against cost over 24 ps of HeH+, beside Diffrax's general solvers."""

import time
from functools import partial

import general_solver  # isort: skip
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import output_folder, panels, standard_start

import jaxmag as jm

DURATION = 24 * jm.units.ps
FRAMES = 1000
FIELDS = (1.0, 10.0, 100.0)
EVALUATIONS = 60_000 * 2 ** np.arange(5)
OURS = {
    "EXP, VV": jm.EXP(),
    "EXP, RK4": jm.EXP(jm.schemes.RK4),
    "ExactKick, RK4": jm.ExactKick(jm.schemes.RK4),
    "ExactKick, S10": jm.ExactKick(jm.schemes.S10),
    "ExactKick, M14": jm.ExactKick(jm.schemes.M14),
    "ExactKick, TUNED_100": jm.ExactKick(jm.schemes.TUNED_100),
}
# With the evaluations that a step takes, counting the last stage as the first of the next step.
THEIRS = {
    "Tsit5": (diffrax.Tsit5(scan_kind="lax"), 6),
    "Dopri8": (diffrax.Dopri8(scan_kind="lax"), 13),
}
model = jm.heh_plus()
start = standard_start()


def ours(propagator, field, evaluations):
    steps = FRAMES * round(evaluations / propagator.evaluations / FRAMES)
    settings = {
        "dt": DURATION / steps,
        "steps": steps,
        "save_every": steps // FRAMES,
        "propagator": propagator,
    }
    run = jm.simulate(model, start, field=field, throw=False, **settings)
    return run.positions, run.total_energy, steps * propagator.evaluations


def general(solver, per_step):
    """Equal steps that end on the frames.

    The motion has one time scale, so a controller would only add its cost.
    """
    advance = general_solver.flow(model, start, solver)

    @jax.jit
    def solve(field, evaluations):
        field = jnp.array([0.0, 0.0, field])
        first = jnp.stack([start.positions, start.momenta])
        steps = jnp.round(evaluations / per_step / FRAMES)

        def frame(y, _):
            return advance(y, field, DURATION / FRAMES, DURATION / FRAMES / (steps - 0.5)), y

        x, p = jnp.moveaxis(jax.lax.scan(frame, first, length=FRAMES + 1)[1], 1, 0)
        potential = jax.vmap(lambda x: model.evaluate(x, field).energy)(x)
        kinetic = (p**2 / model.masses[:, None]).sum((1, 2)) / 2
        return x, potential + kinetic, per_step * steps * FRAMES

    return solve


def processor_time(run):
    began = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - began


def measure(run, exact):
    positions, energy, evaluations = run()
    distance = np.linalg.norm(positions - exact, axis=-1).max()
    return float(evaluations), processor_time(run), np.std(energy), distance


out = output_folder(__doc__)
figure, axes = panels(3, 4)
solvers = {name: general(*pair) for name, pair in THEIRS.items()}
for field, row in zip(FIELDS, axes, strict=True):
    exact, check = (
        ours(OURS["ExactKick, M14"], field, count)[0] for count in (3_840_000, 2_560_000)
    )
    print(
        f"{field:g} B0 (the reference is good to {np.abs(exact - check).max():.0e} bohr), at "
        "240,000 evaluations:"
    )
    curves = {
        name: [measure(partial(ours, p, field, n), exact) for n in EVALUATIONS]
        for name, p in OURS.items()
    }
    for name, solve in solvers.items():
        curves[name] = [measure(partial(solve, field, n), exact) for n in EVALUATIONS]
    for name, points in curves.items():
        evaluations, seconds, energy, position = np.array(points).T
        for ax, x, y in zip(
            row, (evaluations, seconds) * 2, (energy, energy, position, position), strict=True
        ):
            ax.loglog(x, y, "s--" if name in THEIRS else "o-", markersize=3, label=name)
        at = [
            np.exp(np.interp(np.log(240_000), np.log(evaluations), np.log(y), np.nan, np.nan))
            for y in (energy, position, seconds)
        ]
        print(f"  {name:22} energy {at[0]:.1e}  position {at[1]:.1e}  {at[2]:.3f} s")
    for ax, x, y in zip(
        row,
        ("Force evaluations", "Processor time (s)") * 2,
        ["Energy error (hartree)"] * 2 + ["Position error (bohr)"] * 2,
        strict=True,
    ):
        ax.set(xlabel=x, ylabel=y, title=f"{field:g} $B_0$")
        ax.tick_params(which="minor", labelbottom=False)
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
figure.savefig(out / "work_precision.png", dpi=80)
