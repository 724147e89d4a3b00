"""Reverse mode through 240,000 steps of 16 fields, against the forward run, on one core."""

import resource

import jax
import jax.numpy as jnp
from common import DT, best_times, standard_start, use_cores

import jaxmag as jm

use_cores(1)
model = jm.heh_plus()
start = standard_start()
fields = jnp.logspace(-2, 1, 16)


def loss(fields):
    return jm.sweep(
        model, start, fields=fields, dt=DT, steps=240_000, save_every=24
    ).energy_error.sum()


forward = jax.jit(loss)
reverse = jax.jit(jax.grad(loss))
plain, gradient = best_times(lambda: forward(fields), lambda: reverse(fields), repeats=3)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
print(
    f"JAX {jax.__version__}: forward {plain:.2f} s, gradient {gradient:.2f} s, ratio "
    f"{gradient / plain:.1f}"
)
print(f"peak memory of the process, compilation included: {memory:.2f} GB")
