"""The energy of a diatomic whose mass depends on its bond, over a million steps of ACM and in
Diffrax's Dopri8.
"""

import diffrax
import jax.numpy as jnp
from common import jax, jm, np

MASSES = np.array([7296.0, 1837.0])
CHARGES = np.array([0.3, 0.7])
FIELD = np.array([0.0, 0.0, 1.0])
REDUCED = MASSES.prod() / MASSES.sum()
STEPS = 1_000_000
FRAMES = 1000
START = jm.State([[0, 0, 0], [1.6, 0, 0]], [[-2.0, 3.0, 0.5], [2.0, -3.0, 0.5]])


def energy(x, p, field):
    bond = x[1] - x[0]
    d = jnp.linalg.norm(bond)
    relative_velocity = p[1] / MASSES[1] - p[0] / MASSES[0]
    stretch = REDUCED * relative_velocity @ bond / d
    mass = REDUCED * (1.0 + 0.3 * jnp.exp(1.46 - d))
    morse = 0.075 * (1.0 - jnp.exp(1.45 * (1.46 - d))) ** 2
    return morse + stretch**2 / 2 * (1 / mass - 1 / REDUCED)


def hamiltonian(y):
    return (y[1] ** 2 / MASSES[:, None]).sum() / 2 + energy(*y, FIELD)


def rates(_, y, __):
    by_positions, velocities = jax.grad(hamiltonian)(y)
    return jnp.stack([velocities, CHARGES[:, None] * jnp.cross(velocities, FIELD) - by_positions])


def report(name, times, energies):
    drift = np.polyfit(times / times[-1], energies - energies[0], 1)[0]
    print(
        f"{name}: drift {drift:+.1e} hartree over the run, largest error "
        f"{np.abs(energies - energies[0]).max():.1e}"
    )


model = jm.PhaseSpaceModel(MASSES, CHARGES, energy)
plan = jm.recommend(model, START, field=FIELD, duration=jm.units.ps, tolerance=1e-4)
print(plan)
good = float(plan.propagator.coupling)
for name, dt, coupling in (("RK4", 30.0, good), ("RK4", 60.0, good)):
    method = jm.ACM(getattr(jm.schemes, name), coupling)
    run = jm.simulate(
        model, START, field=FIELD, dt=dt, steps=STEPS, save_every=STEPS // FRAMES, propagator=method
    )
    times = np.asarray(run.times)
    report(
        f"ACM({name}, {coupling:.3g}), steps of {dt / jm.units.fs:.2f} fs",
        times,
        run.total_energy,
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Dopri8(),
        0.0,
        times[-1],
        dt * 13 / method.evaluations,  # Dopri8 has 13 new evaluations in a step
        jnp.stack([START.positions, START.momenta]),
        saveat=diffrax.SaveAt(ts=times),
        max_steps=None,
    )
    report("  Dopri8 at equal evaluations", times, jax.vmap(hamiltonian)(solution.ys))
