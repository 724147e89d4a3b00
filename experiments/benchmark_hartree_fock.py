"""Time the ab initio models on one core, against PySCF and against each other.

    python experiments/benchmark_hartree_fock.py [PART ...]

The parts are `exact`, `fitted`, `correlated`, `starts`, `cores` and `large`.
Without names it runs all but `large`. Each case has a process of its own, so that its peak memory
is its own. Times are CPU times, the least of several, and the two sides take turns. PySCF has no
field: its integrals are real, it computes no curvature, and it stops at its default convergence
(1e-9 in the energy) where we reach 1e-10 in the gradient.
"""

import os
import resource
import sys
import tempfile
import time

if __name__ == "__main__" and sys.argv[1:2] == ["--case"] and sys.argv[2] != "threads":
    # before any library counts the cores
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-1:])

import basis_set_exchange as bse
import jax
import numpy as np
from common import in_new_process

import jaxmag as jm

FIELD = np.array([0.04, -0.06, 0.12])
STEPS = 8  # of 0.5 fs at 300 K, before the steps that are timed


def molecule(name):
    geometry = jm.read_geometry(name)
    return list(geometry.symbols), geometry.positions + np.random.default_rng(0).normal(
        0.0, 0.01, geometry.positions.shape
    )


def seconds(function, clock=time.process_time):
    began = clock()
    jax.block_until_ready(function())
    return clock() - began


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"


def pyscf_scanner(model, positions):
    """Its energy and gradient as a function of the positions.

    Each call starts from the density of the last.
    """
    from pyscf import gto

    def named(name):
        try:  # PySCF's own copy of a set has its best contraction
            return {symbol: gto.basis.load(name, symbol) for symbol in model.symbols}
        except RuntimeError:
            return {
                symbol: gto.parse(bse.get_basis(name, [symbol], fmt="nwchem"))
                for symbol in model.symbols
            }

    atoms = list(zip(model.symbols, positions.tolist(), strict=True))
    system = gto.M(atom=atoms, basis=named(model.basis), unit="bohr", verbose=0, max_memory=16_000)
    auxiliary = named(model.density_fitting) if model.density_fitting else None

    def fresh():
        solver = system.RHF() if auxiliary is None else system.RHF().density_fit(auxiliary)
        solver.chkfile = None
        scanner = solver.nuc_grad_method().as_scanner()
        return lambda x: scanner(system.set_geom_(x, unit="bohr", inplace=False))

    return fresh


def against_pyscf(name, basis, fitted):
    symbols, positions = molecule(name)
    model = jm.HartreeFock(symbols, basis, density_fitting=bool(fitted))
    repeats = 2 if len(symbols) > 6 else 5
    result = model.evaluate(positions, FIELD)
    memory = peak()
    fresh = pyscf_scanner(model, positions)
    turns = [
        (seconds(lambda: model.evaluate(positions, FIELD)), seconds(lambda: fresh()(positions)))
        for _ in range(repeats)
    ]
    ours, theirs = np.min(turns, axis=0)
    print(
        f"{name}/{basis}{', fitted' * bool(fitted)}: cold {ours:.3f} s in {memory}, "
        f"{ours / theirs:.2f} of PySCF's {theirs:.3f} s"
    )

    momenta = np.asarray(
        jm.thermal_state(model, positions, temperature=300.0, key=jax.random.key(0)).momenta
    )
    scanner = fresh()
    dt = 0.5 * jm.units.fs
    turns = []
    for step in range(STEPS + repeats):  # the path matters here, not its accuracy
        momenta = momenta + dt * np.asarray(result.forces)
        positions = positions + dt * momenta / np.asarray(model.masses)[:, None]
        began = time.process_time()
        result = model.evaluate_from(positions, FIELD, result)
        if step >= STEPS - 1:
            turns.append((time.process_time() - began, seconds(lambda x=positions: scanner(x))))
    ours, theirs = np.min(turns[1:], axis=0)
    print(
        f"  a step {ours:.3f} s, {ours / theirs:.2f} of PySCF's {theirs:.3f} s from its previous "
        "density"
    )


def correlated(kind, name, basis):
    symbols, positions = molecule(name)
    models = vars(jm)[kind](symbols, basis), jm.HartreeFock(symbols, basis)
    turns = [[seconds(lambda m=m: m.evaluate(positions, FIELD)) for m in models] for _ in range(6)]
    ours, reference = np.min(turns, axis=0)
    print(
        f"{kind} of {name}/{basis}: {ours:.3f} s, {ours / reference:.2f} of Hartree-Fock with the "
        "same derivatives"
    )


def first_use():
    symbols, positions = molecule("H2O")
    jm.HartreeFock(symbols, "cc-pVDZ").evaluate(positions, FIELD)
    print(f"{time.process_time():.1f} s", end="")


def extra_time():
    """What a first call takes beyond a second."""

    def report(label, function):
        print(f"  {label}: {seconds(function) - seconds(function):.2f} s")

    symbols, positions = molecule("H2")
    jm.HartreeFock(symbols, "STO-3G").evaluate(positions, FIELD)
    symbols, positions = molecule("NH3")
    print("A first call beyond a second, for NH3/6-31G* after H2/STO-3G")
    report("evaluate", lambda: jm.HartreeFock(symbols, "6-31G*").evaluate(positions, FIELD))
    model = jm.HartreeFock(symbols, "6-31G*")
    start = jm.State(positions, 0 * positions)
    settings = {"field": FIELD, "dt": 10.0}
    report("simulate", lambda: jm.simulate(model, start, steps=2, **settings))
    report("another length", lambda: jm.simulate(model, start, steps=3, **settings))
    final = jm.simulate(model, start, steps=2, **settings).final
    report("a continuation", lambda: jm.simulate(model, final, steps=2, **settings))
    report(
        "optimize_geometry",
        lambda: jm.optimize_geometry(model, positions, field=0.0, tolerance=1e-3),
    )


def threads(name, basis, fitted, repeats="3"):
    symbols, positions = molecule(name)
    jm.HartreeFock("H H", "STO-3G", density_fitting=bool(fitted)).evaluate(positions[:2], FIELD)
    model = jm.HartreeFock(symbols, basis, density_fitting=bool(fitted))
    best = min(
        seconds(lambda: model.evaluate(positions, FIELD), time.perf_counter)
        for _ in range(int(repeats))
    )
    print(f"{best:.2f} s in {peak()}", end="")


def case(*arguments, **environment):
    return in_new_process(
        __file__, "--case", *arguments, JAX_ENABLE_COMPILATION_CACHE="false", **environment
    )[0].rstrip()


def main(parts):
    print(f"JAX {jax.__version__}")
    case("first_use")  # the kernels are compiled from here on
    if "exact" in parts:
        for name, basis in (("H2O", "cc-pVDZ"), ("C2H4", "cc-pVDZ"), ("H2O", "cc-pVTZ")):
            print(case("against_pyscf", name, basis, ""))
    if "fitted" in parts:
        print(case("against_pyscf", "C6H6", "cc-pVDZ", "fitted"))
    if "correlated" in parts:
        print(
            case("correlated", "FCI", "H2", "cc-pVTZ"),
            case("correlated", "MP2", "H2O", "cc-pVDZ"),
            sep="\n",
        )
    if "starts" in parts:
        with tempfile.TemporaryDirectory() as empty:
            for when in ("with no kernel compiled", "later"):
                print(
                    f"A whole process for H2O/cc-pVDZ, {when}:",
                    case("first_use", NUMBA_CACHE_DIR=empty),
                )
        print(case("extra_time"))
    if "cores" in parts:
        for system in (("C2H4", "cc-pVDZ", ""), ("C6H6", "cc-pVDZ", "fitted")):
            one, every = (
                case("threads", *system, OMP_NUM_THREADS=str(n)) for n in (1, os.cpu_count())
            )
            print(
                f"{system[0]}/{system[1]}, wall time: {one} on one core, {every} on "
                f"{os.cpu_count()}"
            )
    if "large" in parts:
        for system in (
            ("CH3COCH3", "cc-pVDZ", ""),
            ("C6H6", "cc-pVDZ", ""),
            ("C6H6", "cc-pVTZ", "fitted"),
        ):
            print(
                f"{system[0]}/{system[1]} {system[2] or 'exact'}, on all cores:",
                case("threads", *system, "1"),
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        globals()[sys.argv[2]](*sys.argv[3:])
    else:
        main(sys.argv[1:] or ["exact", "fitted", "correlated", "starts", "cores"])
