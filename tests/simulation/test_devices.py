"""Sharded sweeps, in fresh processes, against one device."""

import json
import socket

import numpy as np
import pytest

import jaxmag as jm
from tests.support import HEH, SHORT, START, TRAP, TRAP_START, finish, python

FIELDS = [0.0, 10.0, 2000.0]  # an odd number, so one device is padded
SWEEP = f"""
import numpy as np, jaxmag as jm
from tests.support import HEH, SHORT, START
assert jax.device_count() == 2
first = jm.sweep(HEH, START, fields={FIELDS}, progress=True, **SHORT)
second = jm.sweep(HEH, first.final, fields={FIELDS}, progress=True, **SHORT)
np.save(sys.argv[1], [first.momenta, second.momenta])
"""
SETUP = "import sys, jax; jax.config.update('jax_enable_x64', True)\n"


def on_one_device():
    first = jm.sweep(HEH, START, fields=FIELDS, **SHORT)
    return [first.momenta, jm.sweep(HEH, first.final, fields=FIELDS, **SHORT).momenta]


@pytest.mark.slow
def test_two_devices(tmp_path):
    in_threads = "from jaxmag.simulation import batching; batching._PARALLEL_BYTES = 0\n"
    finish(python(SETUP + in_threads + SWEEP, tmp_path / "out.npy", JAX_NUM_CPU_DEVICES="2"))
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), on_one_device(), rtol=0, atol=1e-10)


@pytest.mark.slow
def test_derivatives_on_two_devices():
    """By what leaves the start untraced: the step, ACM's coupling, and a number that the dipole
    closes over.
    """
    code = """
import numpy as np, jaxmag as jm
from tests.support import TRAP_START, trap_energy
assert jax.device_count() == 2
jax.config.update("jax_disable_most_optimizations", True)
def end(dt, coupling, scale):
    model = jm.Model([2.0], [1.5], trap_energy, dipole=lambda x, _: scale * x[0])
    acm = jm.ACM(coupling=coupling)
    return jm.sweep(model, TRAP_START, fields=[0.0, 1.0], dt=dt, steps=2, propagator=acm)
def loss(*point):
    return end(*point).dipoles[:, -1].sum()
point = np.array([0.3, 0.8, 2.0])
print([float(jax.grad(loss, k)(*point)) for k in range(3)])
"""
    found = json.loads(finish(python(SETUP + code, JAX_NUM_CPU_DEVICES="2")))

    def loss(dt, coupling, scale):
        propagator = jm.ACM(coupling=coupling)
        runs = jm.sweep(TRAP, TRAP_START, fields=[0.0, 1.0], dt=dt, steps=2, propagator=propagator)
        return scale * runs.positions[:, -1].sum()

    point = np.array([0.3, 0.8, 2.0])
    expected = [(loss(*point + shift) - loss(*point - shift)) / 2e-5 for shift in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = (
        f"jax.distributed.initialize({address!r}, 2, int(sys.argv[2]), "
        f"coordinator_bind_address={address!r})\n"
    )
    processes = [
        python(SETUP + join + SWEEP, tmp_path / f"{rank}.npy", rank, JAX_NUM_CPU_DEVICES="1")
        for rank in range(2)
    ]
    try:
        for rank, process in enumerate(processes):
            finish(process)
            np.testing.assert_allclose(
                np.load(tmp_path / f"{rank}.npy"), on_one_device(), rtol=0, atol=1e-10
            )
    finally:
        for process in processes:
            process.kill()
