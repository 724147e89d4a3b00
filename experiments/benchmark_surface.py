"""A step on the fitted surface of water against PySCF, and the cost of a fit without its points. On
one core.

PySCF gives the field-free RHF/cc-pVDZ energy and gradient, from the density of the step before. The
step on the surface also has the Berry curvature and the kick, and at every 24th step a dipole. Each
CPU time is the least of several.
"""

import os
import resource
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax
import numpy as np
from common import DT, use_cores

import jaxmag as jm


def cpu_time(function, repeats=5):
    times = []
    for _ in range(repeats + 1):
        began = time.process_time()
        jax.block_until_ready(function())
        times.append(time.process_time() - began)
    return min(times[1:])


def steps():
    from pyscf import gto, scf

    water = jm.load_surface("H2O")
    start = jm.thermal_state(water, temperature=300.0, key=jax.random.key(0))
    here, there = np.asarray(
        jm.simulate(water, start, field=0.1, dt=DT, steps=4800, save_every=24).positions
    )[:2]
    molecule = gto.M(
        atom=list(zip(water.symbols, here.tolist(), strict=True)),
        basis="cc-pvdz",
        unit="bohr",
        verbose=0,
    )
    solver = scf.RHF(molecule)
    solver.chkfile = None
    scanner = solver.nuc_grad_method().as_scanner()
    path = iter(np.linspace(here, there, 25))
    peer = cpu_time(lambda: scanner(molecule.set_geom_(next(path), inplace=False)), 20)
    print(f"PySCF, energy and gradient  {peer * 1e3:8.1f} ms")

    settings = {"dt": DT, "save_every": 24}
    fields = np.linspace(0.0, 0.2, 64)
    alone = cpu_time(lambda: jm.simulate(water, start, field=0.1, steps=4800, **settings)) / 4800
    swept = cpu_time(lambda: jm.sweep(water, start, fields=fields, steps=480, **settings)) / (
        64 * 480
    )
    for name, ours in (("a step alone", alone), ("a step in a sweep of 64", swept)):
        print(f"{name:<27} {ours * 1e6:8.1f} us, {peer / ours:,.0f} times faster")


class Timed:
    """A model, with a clock on it."""

    def __init__(self, model):
        self.masses = model.masses
        self.charges = model.charges
        self.symbols = model.symbols
        spent = []
        self.spent = lambda: sum(spent)

        def evaluate(positions, field):
            began = time.process_time()
            result = model.evaluate(positions, field)
            spent.append(time.process_time() - began)
            return result

        self.evaluate = evaluate


def fit():
    """HOF has no identical atoms, so it has the most terms of any molecule of three."""
    model = Timed(jm.HartreeFock("H O F", "sto-3g"))
    began = time.process_time()
    positions = [[-0.25, 1.85, 0.0], [0.0, 0.0, 0.0], [2.57, 0.0, 0.0]]
    surface = jm.fit_surface(
        model, positions, fields=(0.0, 0.2), key=jax.random.key(0), progress=False
    )
    print(
        f"HOF/STO-3G: {surface.evaluations} points in {model.spent():.0f} s, and "
        f"{time.process_time() - began - model.spent():.0f} s for all else, compilation included; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB at the peak"
    )


if __name__ == "__main__":
    use_cores(1)
    jax.config.update("jax_enable_compilation_cache", False)
    fit()
    steps()
