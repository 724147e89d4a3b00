"""The equations of motion for Diffrax, compiled as well as jaxmag's own steps. Import this before
JAX.

Left alone, XLA dispatches each small operation of Diffrax's loop by itself, which takes 20 to 50
times as long. The flag lets it compile the loop into one kernel, as `simulate` has it do, and
Equinox's run-time checks would forbid that.
"""

import os

os.environ["XLA_FLAGS"] = (
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
)
os.environ["EQX_ON_ERROR"] = "off"

import diffrax
import jax
import jax.numpy as jnp

from jaxmag.propagators.gyration import gyration


def term(model, start):
    """dy/dt for y = (positions, momenta), with the field as `args`.

    W p is the very product that a kick uses.
    """

    def rate(_, y, field):
        result = model.evaluate_from(y[0], field, model.evaluate(start.positions, field))
        return jnp.stack(
            [
                y[1] / model.masses[:, None],
                result.forces + gyration(model, result, field).apply(y[1]),
            ]
        )

    return diffrax.ODETerm(rate)


def flow(model, start, solver=diffrax.Dopri8(scan_kind="lax")):
    """A function that takes y through `time` with `solver`, in equal steps no longer than `dt`."""

    @jax.jit
    def advance(y, field, time, dt):
        steps = jnp.ceil(time / dt + 1e-9).astype(int)
        rate = term(model, start)
        h = time / steps

        def step(_, carry):
            y, _, _, state, _ = solver.step(rate, 0.0, h, carry[0], field, carry[1], False)
            return y, state

        return jax.lax.fori_loop(0, steps, step, (y, solver.init(rate, 0.0, h, y, field)))[0]

    return advance
