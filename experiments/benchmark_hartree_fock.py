"""Time `HartreeFock` against PySCF and BAGEL. Run it on one core, with no compilation cache:

    taskset -c 1 python experiments/benchmark_hartree_fock.py

BAGEL (Debian's package `bagel`) is used if it is on the path. Each time is the least of several, as CPU and wall time.
"""

import json
import os
import re
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "BAGEL_NUM_THREADS"):
    os.environ[variable] = "1"

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxmag as jm  # noqa: E402

WATER = ["O", "H", "H"], np.array([[0.0, 0.0, 0.0], [1.43, 1.11, 0.0], [-1.38, 1.17, 0.0]])
HYDROGEN = ["H", "H"], np.array([[-0.336, -0.252, -0.56], [0.336, 0.252, 0.56]])
FIELD = [0.04, -0.06, 0.12]


def clocks():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.process_time() + children.ru_utime + children.ru_stime, time.perf_counter()])


def measure(label, function, repeats, per=1):
    """Print the time of `function`, divided by `per`. Returns its CPU time and its last result."""
    times = []
    for _ in range(repeats):
        start = clocks()
        result = jax.block_until_ready(function())
        times.append((clocks() - start) / per)
    cpu, wall = np.min(times, axis=0)
    print(f"  {label:<52} {cpu:9.4f} s CPU {wall:9.4f} s wall", flush=True)
    return cpu, result


def pyscf_energy_and_gradient(symbols, positions):
    from pyscf import gto, scf

    molecule = gto.M(atom=list(zip(symbols, positions.tolist(), strict=True)), basis="cc-pvdz", unit="bohr", verbose=0)
    solver = scf.RHF(molecule)
    solver.chkfile = None
    return solver.kernel(), solver.nuc_grad_method().kernel()


def bagel_energy(symbols, positions):
    molecule = {
        "title": "molecule",
        "basis": "cc-pvdz",
        "angstrom": False,
        "basis_type": "giao",
        "magnetic_field": FIELD,
        "tesla": False,
        "geometry": [{"atom": symbol, "xyz": xyz} for symbol, xyz in zip(symbols, positions.tolist(), strict=True)],
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.json").write_text(json.dumps({"bagel": [molecule, {"title": "hf", "df": False}]}))
        output = subprocess.run(["BAGEL", "input.json"], cwd=folder, capture_output=True, text=True, check=True).stdout
    return float(re.findall(r"^\s+\d+\s+(-\d+\.\d+)\s+\d+\.\d+\s+\d+\.\d+\s*$", output, re.MULTILINE)[-1])


def water():
    print("H2O/cc-pVDZ")

    def evaluate():
        return jm.HartreeFock(WATER[0], "cc-pVDZ").evaluate(WATER[1], FIELD)

    measure("first call", evaluate, 1)
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    ours, result = measure("energy, forces and curvature, from a cold start", evaluate, 5)
    theirs, _ = measure("PySCF, field-free energy and gradient", lambda: pyscf_energy_and_gradient(*WATER), 5)
    print(f"  ratio to PySCF {ours / theirs:.2f}")
    if shutil.which("BAGEL") is None:
        print("  BAGEL is not installed")
        return
    theirs, energy = measure("BAGEL, energy", lambda: bagel_energy(*WATER), 3)
    print(f"  ratio to BAGEL {ours / theirs:.3f}; the energies differ by {abs(energy - float(result.energy)):.0e}")


def hydrogen():
    print("H2/cc-pVDZ on the fly")
    model, start = jm.HartreeFock(HYDROGEN[0], "cc-pVDZ"), jm.State(HYDROGEN[1], [[3.0, -1.0, 2.0], [-3.0, 1.0, -2.0]])

    def run():
        return jm.simulate(model, start, field=0.1, dt=0.1 * jm.units.fs, steps=256)

    measure("first run of 256 steps", run, 1)
    ours, _ = measure("one step", run, 3, per=256)
    theirs, _ = measure("PySCF, field-free energy and gradient", lambda: pyscf_energy_and_gradient(*HYDROGEN), 20)
    print(f"  ratio to PySCF {ours / theirs:.2f}")


def heh_plus():
    print("HeH+/uncontracted aug-cc-pVTZ")
    model = jm.HartreeFock(["He", "H"], "aug-cc-pVTZ", charge=1, uncontracted=True)
    bonds = [[[0.0, 0.0, 0.0], [length, 0.0, 0.0]] for length in np.linspace(0.7, 4.0, 51)]
    measure("51 bond lengths, with the compilation", lambda: [model.evaluate(bond, 0.1) for bond in bonds], 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"JAX {jax.__version__}")
    water()
    hydrogen()
    heh_plus()
