"""Many bare charges, and a Lennard-Jones step in a field against JAX-MD's, on one core."""

import jax
import jax.numpy as jnp
import numpy as np
from common import best_times, use_cores
from jax_md import energy, simulate, space

import jaxmag as jm

use_cores(1)
FIELD = np.array([0.3, 0.2, 0.5])


def charges_in_a_trap(count):
    model = jm.Model(np.ones(count), np.linspace(-1, 1, count), lambda x, _: 0.5 * (x**2).sum())
    start = jm.State(*np.random.default_rng(0).normal(size=(2, count, 3)))
    run = jax.jit(
        lambda model, start: jm.simulate(
            model, start, field=FIELD, dt=0.1, steps=200, save_every=100
        )
    )
    compiled = run.lower(model, start).compile()
    memory = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    (seconds,) = best_times(lambda: compiled(model, start))
    print(
        f"{count:7} charges: {1e9 * seconds / 200 / count:.0f} ns per step and charge, "
        f"{size / count:.0f} bytes each"
    )


def lennard_jones(listed):
    """1,000 atoms in reduced units."""
    side = 11.2
    dt = 0.002
    steps = 100
    lattice = jnp.asarray(np.indices((10, 10, 10)).reshape(3, -1).T * side / 10)
    displacement, shift = space.periodic(side)
    particles = np.ones(1000), (-1.0) ** np.arange(1000)
    if listed:
        neighbor_fn, potential = energy.lennard_jones_neighbor_list(
            displacement, side, capacity_multiplier=1.5
        )
        neighbors = neighbor_fn.allocate(lattice)
        model = jm.NeighborListModel(*particles, potential, neighbors=neighbors, shift=shift)
    else:
        neighbors = None
        potential = energy.lennard_jones_pair(displacement)
        model = jm.Model(*particles, lambda x, _: potential(x))
    start = jm.thermal_state(
        model, lattice, temperature=1.0 / jm.units.kelvin, key=jax.random.key(0)
    )
    initialize, apply = simulate.nve(potential, shift, dt)

    @jax.jit
    def nve(positions, momenta, neighbors):
        def step(carry, _):
            state, neighbors = carry
            neighbors = neighbors.update(state.position) if listed else None
            return (apply(state, **({"neighbor": neighbors} if listed else {})), neighbors), None

        state = initialize(
            jax.random.key(0), positions, kT=1.0, **({"neighbor": neighbors} if listed else {})
        )
        return jax.lax.scan(step, (state.set(momentum=momenta), neighbors), length=steps)[0][
            0
        ].momentum

    def ours(field):
        return jm.simulate(model, start, field=field, dt=dt, steps=steps, save_every=steps).momenta[
            -1
        ]

    np.testing.assert_allclose(ours(0.0), nve(lattice, start.momenta, neighbors), atol=1e-3)
    theirs, mine = best_times(
        lambda: nve(lattice, start.momenta, neighbors), lambda: ours(FIELD), repeats=3
    )
    kind = "neighbour list" if listed else "all pairs"
    print(
        f"Lennard-Jones, {kind}: JAX-MD {1e3 * theirs / steps:.2f} ms a step; in a field "
        f"{mine / theirs:.2f} times"
    )


for count in (10_000, 30_000, 100_000):
    charges_in_a_trap(count)
for listed in (False, True):
    lennard_jones(listed)
