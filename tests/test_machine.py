"""Cores, threads and caches of the process."""

import os
import shutil

import pytest

from jaxmag import machine
from tests.support import ROOT, finish, python


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_quota_limits_the_cores(groups, files, cores, monkeypatch, tmp_path):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": x for k, x in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert (machine.host_cores(), machine.host_threads()) == (cores, min(cores, 2))


def test_blas_gets_its_threads_back_whichever_thread_leaves_last():
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from jaxmag.london.threads import calculation
calculations = [calculation(1), calculation(1)]
pools = [ThreadPoolExecutor(1), ThreadPoolExecutor(1)]
threads = lambda: print(*{library["num_threads"] for library in threadpool_info()})
threads()
for pool, context in zip(pools, calculations):
    pool.submit(context.__enter__).result()
threads()
for pool, context in zip(pools, calculations):
    pool.submit(context.__exit__, None, None, None).result()
threads()
"""
    before, during, after = finish(python(code, OMP_NUM_THREADS="2")).split()
    assert (during, after) == ("1", before)


def test_the_kernels_are_cached_under_the_source_of_them_all(tmp_path):
    engine = shutil.copytree(
        ROOT / "jaxmag/london", tmp_path / "london", ignore=shutil.ignore_patterns("__pycache__")
    )
    code = (
        "import runpy, sys; "
        "print(runpy.run_path(sys.argv[1])['kernel'](runpy.run_path).py_func.__qualname__)"
    )
    before = finish(python(code, engine / "kernels/compiled.py"))
    (engine / "kernels/boys.py").write_text((engine / "kernels/boys.py").read_text() + "\n")
    assert finish(python(code, engine / "kernels/compiled.py")) != before


@pytest.mark.slow
def test_a_calculator_that_uses_jax_runs_in_a_sweep_on_two_devices():
    code = """
import ase, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from ase.calculators.calculator import Calculator
import jaxmag as jm
class Spring(Calculator):
    implemented_properties = ["energy", "forces"]
    def calculate(self, atoms, *rest):
        super().calculate(atoms, *rest)
        spring = jax.jit(jax.value_and_grad(lambda x: ((x[1] - x[0]) ** 2).sum()))
        energy, slope = spring(atoms.positions)
        self.results = {"energy": float(energy), "forces": -np.asarray(slope)}
model = jm.ASEModel(ase.Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], calculator=Spring()), [1, 1])
start = jm.State(model.geometry, np.zeros((2, 3)))
runs = jm.sweep(model, start, fields=[0, 1, 2, 3], dt=1.0, steps=20)
print(runs.energy_error.max())
"""
    assert float(finish(python(code, JAX_NUM_CPU_DEVICES="2"))) < 1e-5
