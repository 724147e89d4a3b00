"""The wait before a first result: processor time on one core, in a new process without a cache.

    python experiments/benchmark_wait.py [PART ...] [--release FOLDER]

The parts are `first`, `again`, `commands`, `steady` and `unknown`.

The two sides of a ratio take turns on that core at the same time, so that a busy host slows both
alike. `--release` names a checkout of an earlier release, which then runs side by side with this
one; in `first` it takes the place of Diffrax. `unknown` runs the steady sweeps as under a release
of JAX that jaxmag has never seen.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

os.environ["EQX_ON_ERROR"] = "off"  # Diffrax compiles sooner without its run-time checks

import jax
import jax.numpy as jnp
import numpy as np

if os.environ.get("UNKNOWN_JAX"):
    jax.__version_info__ = (0, 99, 0)  # before jaxmag is imported, also by `common`

from common import DT, standard_start, use_cores

import jaxmag as jm

MODELS = ("heh_plus", "diatomic", "water", "dense")
CALLS = ("run", "gradient", "batch gradient")
STEADY = ("HeH+ sweep", "its gradient", "water alone", "water sweep", "ACM sweep")
FRAMES = 100
SAVE_EVERY = 4
METHOD = jm.ExactKick(jm.schemes.RK4)
PYSCF = """
from pyscf import gto
atoms = "O 0 0 0.119262; H 0 0.763239 -0.477047; H 0 -0.763239 -0.477047"
solver = gto.M(atom=atoms, basis="cc-pVDZ").RHF().run()
solver.nuc_grad_method().kernel()
solver.dip_moment()
"""


def dense_energy(positions, field):
    return 0.5 * (positions**2).sum() + 0.1 * (positions[0] @ positions[1]) ** 2


def dense_curvature(positions, field):
    upper = jnp.sin(positions.ravel()[:, None] + 2.0 * positions.ravel()) * field.sum() / 3.0
    return upper - upper.T


def system(name):
    """A model, a start and a step."""
    random = np.random.default_rng(0)
    if name == "heh_plus":
        return jm.heh_plus(), standard_start(), 6 * DT
    if name == "dense":
        model = jm.Model([1.0, 2.5, 1.5], [1.0, -0.6, 0.3], dense_energy, dense_curvature)
        return model, jm.State(*0.4 * random.normal(size=(2, 3, 3))), 0.1
    model = jm.load_surface("HeH+" if name == "diatomic" else "water")
    return model, jm.State(model.geometry, random.normal(size=model.geometry.shape)), 6 * DT


def with_jaxmag(model, start, dt):
    settings = {
        "dt": dt,
        "steps": FRAMES * SAVE_EVERY,
        "save_every": SAVE_EVERY,
        "propagator": METHOD,
    }
    return (
        lambda field: jm.simulate(model, start, field=field, **settings).positions,
        lambda fields: jm.sweep(model, start, fields=fields, **settings).positions,
    )


def with_diffrax(model, start, dt):
    """Tsit5 has as many evaluations in a step as RK4. It checks no status, and gives no energies
    and no dipoles.
    """
    import diffrax

    def rate(_, y, field):
        found = model.evaluate(y[0], field)
        velocities = y[1] / model.masses[:, None]
        berry = (found.curvature @ velocities.ravel()).reshape(-1, 3)
        return jnp.stack(
            [
                velocities,
                found.forces + berry + model.charges[:, None] * jnp.cross(velocities, field),
            ]
        )

    def run(field):
        times = dt * SAVE_EVERY * np.arange(FRAMES + 1)
        first = jnp.stack([start.positions, start.momenta])
        options = {
            "saveat": diffrax.SaveAt(ts=times),
            "max_steps": FRAMES * SAVE_EVERY + 1,
            "throw": False,
        }
        problem = 0.0, times[-1], dt, first, field * np.eye(3)[2]
        return diffrax.diffeqsolve(diffrax.ODETerm(rate), diffrax.Tsit5(), *problem, **options).ys[
            :, 0
        ]

    return jax.jit(run), jax.vmap(run)


def seconds(function, *arguments):
    began = time.process_time()
    result = jax.block_until_ready(function(*arguments))
    assert np.isfinite(result).all()
    return time.process_time() - began


def first_call(library, name, call):
    one, many = {"jaxmag": with_jaxmag, "diffrax": with_diffrax}[library](*system(name))
    if call == "run":
        return seconds(one, 0.1)
    function, fields = (one, 0.1) if call == "gradient" else (many, np.linspace(0.01, 0.15, 16))
    return seconds(jax.jit(jax.grad(lambda field: (function(field) ** 2).sum())), fields)


def again(name):
    """The slower of another length and another `save_every`, over the first call."""
    model, start, dt = system(name)

    def run(steps, save_every):
        return jm.simulate(
            model, start, field=0.1, dt=dt, steps=steps, save_every=save_every, propagator=METHOD
        ).times

    first = seconds(run, 400, 4)
    return max(seconds(run, 604, 4), seconds(run, 400, 5)) / first


def steady(name):
    model, start, _ = system("water" if "water" in name else "heh_plus")
    steps = dict(zip(STEADY, (96_000, 48_000, 24_000, 720, 48_000), strict=True))[name]
    propagator = jm.ACM() if "ACM" in name else jm.EXP()
    fields = (
        np.linspace(0.01, 0.15, 64)
        if "water" in name
        else np.logspace(-2, 1, 64 if "sweep" in name else 16)
    )

    def run(fields):
        settings = {"dt": DT, "steps": steps, "save_every": 24, "propagator": propagator}
        runs = (
            jm.simulate(model, start, field=0.1, **settings)
            if "alone" in name
            else jm.sweep(model, start, fields=fields, **settings)
        )
        return runs.energy_error.sum()

    function = jax.jit(jax.grad(run)) if "gradient" in name else run
    return min(seconds(function, fields) for _ in range(12))


def measured(*arguments, release=None, unknown_jax=False):
    command = [sys.executable, __file__, "--one", *arguments]
    environment = {"PYTHONPATH": release or "", "UNKNOWN_JAX": "1" if unknown_jax else ""}
    return float(
        subprocess.run(
            command, env=os.environ | environment, stdout=subprocess.PIPE, check=True
        ).stdout
    )


def whole_process(*arguments, release=None, turns=1):
    """The processor time of the last of `turns` runs of Python in one new folder, which also holds
    the cache.
    """
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": release or "", "XDG_CACHE_HOME": folder}
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for _ in range(turns):
            process = subprocess.Popen(
                [sys.executable, *arguments], env=environment, cwd=folder, **quiet
            )
            _, status, usage = os.wait4(process.pid, 0)
            assert not status, f"{arguments} failed"
    return usage.ru_utime + usage.ru_stime


def compare(title, ours, theirs, peer):
    """Of two functions that each give seconds. `theirs` may be None."""
    with ThreadPoolExecutor(2) as pool:
        own, other = pool.map(lambda function: function and function(), (ours, theirs))
    print(
        f"{title}: {own:.3g} s"
        + (f"; {peer} {other:.3g} s; ratio {own / other:.2f}" if other else ""),
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["first", "again", "commands", "steady"])
    parser.add_argument("--release", type=os.path.abspath)
    parser.add_argument("--one", nargs="+", help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    use_cores(1)
    if chosen.one:
        return print(
            {"first": first_call, "again": again, "steady": steady}[chosen.one[0]](*chosen.one[1:])
        )
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    release = chosen.release
    print(f"Python {sys.version.split()[0]}, JAX {jax.__version__}")
    for name in MODELS * ("first" in chosen.parts):
        for call in CALLS:
            ours = partial(measured, "first", "jaxmag", name, call)
            if release:
                compare(f"{name}, {call}", ours, partial(ours, release=release), "the release")
            else:
                compare(
                    f"{name}, {call}",
                    ours,
                    partial(measured, "first", "diffrax", name, call),
                    "Diffrax",
                )
    for name in MODELS * ("again" in chosen.parts):
        print(
            f"{name}, another length or save_every: {measured('again', name):.3f} of the first "
            "call",
            flush=True,
        )
    if "commands" in chosen.parts:
        for line in (
            "sweep",
            "run water --field 0.1 --duration 0.2ps --tolerance 1e-4 --temperature 300 --out "
            "w.h5md",
        ):
            ours = partial(whole_process, "-m", "jaxmag", *line.split())
            compare(
                f"jaxmag {line}", ours, release and partial(ours, release=release), "the release"
            )
        ours = partial(
            whole_process, "-m", "jaxmag", "properties", "H2O", "--basis", "cc-pVDZ", turns=2
        )
        compare(
            "a second jaxmag properties",
            ours,
            partial(whole_process, "-c", PYSCF, turns=5),
            "PySCF",
        )
    for name in STEADY * ("steady" in chosen.parts):
        ours = partial(measured, "steady", name)
        compare(name, ours, release and partial(ours, release=release), "the release")
    for name in ("HeH+ sweep", "water sweep") * ("unknown" in chosen.parts):
        known = partial(measured, "steady", name)
        compare(f"{name}, unknown JAX", partial(known, unknown_jax=True), known, "as it is")


if __name__ == "__main__":
    main()
