"""The time that a sweep of 64 fields, and its gradient, take to reach a given position error.

    python experiments/benchmark_time_to_error.py [heh_plus] [water] [--search]

The error is the largest distance, over atoms and fields, from the exact end of the run. Each side
gets the longest step or the loosest tolerance that keeps it. The gradient is that of the squared
end positions by the fields, in reverse mode. Times are processor times on one core, after
compiling. The two sides are separate processes that take turns, so that a busy host slows both
alike.

The peer is Diffrax's adaptive Dopri8 around the same model and the same product W p, both under
`vmap` and one field after another. `--search` also tries its other settings, and our other schemes.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import standard_start, use_cores

import jaxmag as jm

ERROR = 1e-7  # bohr
TURNS = 5
CALLS = ("sweep", "sweep under jit", "gradient")
# With this flag XLA compiles Diffrax's loop into one kernel. jaxmag runs without it.
ONE_KERNEL = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"


class System(NamedTuple):
    model: jm.AbstractModel
    start: jm.State
    fields: np.ndarray
    duration: float


class Side(NamedTuple):
    """One way to compute a sweep."""

    method: str  # a scheme of ours, or a solver of Diffrax's
    batching: str = "vmap"  # or "map", which lets each field take its own steps
    flags: str = ""

    def __str__(self):
        return f"{self.method} ({self.batching}{', one kernel' if self.flags else ''})"


OURS = [Side(scheme) for scheme in ("M14", "S10", "RK4")]
PEERS = [
    Side("Dopri8", batching, flags) for batching in ("vmap", "map") for flags in (ONE_KERNEL, "")
]
PEERS.append(Side("Tsit5", "vmap", ONE_KERNEL))


def system(name):
    if name == "heh_plus":
        return System(
            jm.heh_plus(), standard_start(), np.geomspace(0.1, 30.0, 64), 1.2 * jm.units.ps
        )
    water = jm.load_surface("water")
    start = jm.thermal_state(water, temperature=300.0, key=jax.random.key(0))
    return System(water, start, np.linspace(0.0, 0.2, 64), 0.2 * jm.units.ps)


def with_jaxmag(case, scheme):
    """The end positions as a function of the fields and of the number of steps."""
    propagator = jm.ExactKick(getattr(jm.schemes, scheme))

    def ends(fields, steps):
        settings = {
            "dt": case.duration / steps,
            "steps": steps,
            "save_every": steps,
            "propagator": propagator,
        }
        return jm.sweep(case.model, case.start, fields=fields, **settings).positions[:, -1]

    return ends


def with_diffrax(case, side):
    """The end positions and the numbers of steps, as a function of fields and tolerance."""
    os.environ["EQX_ON_ERROR"] = "off"  # run-time checks would keep the loop out of one kernel
    import diffrax

    from jaxmag.propagators.gyration import gyration

    model = case.model
    start = case.start
    at_start = model.evaluate(start.positions, case.fields[0]).with_dipole(None)
    # Momenta are measured by the distance that they make in a radian of a vibration, so that the
    # controller weighs both halves of the state alike.
    unit = model.masses[:, None] * 0.015

    def rate(_, state, field):
        momenta = state[1] * unit
        found = model.evaluate_from(state[0], field, at_start)
        force = found.forces + gyration(model, found, field).apply(momenta)
        return jnp.stack([momenta / model.masses[:, None], force / unit])

    def ends(fields, tolerance, max_steps, scan_kind="lax"):
        """The loop over the stages is quickest as "lax", but reverse mode needs it "bounded"."""
        solver = getattr(diffrax, side.method)(scan_kind=scan_kind)

        def one(strength):
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(rate),
                solver,
                t0=0.0,
                t1=case.duration,
                dt0=10.0,
                y0=jnp.stack([start.positions, start.momenta / unit]),
                args=strength * np.eye(3)[2],
                stepsize_controller=diffrax.PIDController(rtol=0.0, atol=tolerance),
                # no step is computed twice
                adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=max_steps),
                max_steps=max_steps,
                throw=False,
            )
            return solution.ys[-1, 0], solution.stats["num_steps"]

        return jax.vmap(one)(fields) if side.batching == "vmap" else jax.lax.map(one, fields)

    return jax.jit(ends, static_argnums=(2, 3))


def cheapest(error_at, effort):
    """The least effort, to 2%, above which the error stays within `ERROR`."""
    while not error_at(effort) <= ERROR:
        effort *= 1.3
    while error_at(effort / 1.02) <= ERROR:
        effort /= 1.02
    return effort


def calls(ends, fields):
    """What is timed. Diffrax's solve is always compiled, so for it the first two are the same."""
    compiled = jax.jit(lambda fields: ends(fields, "lax"))
    gradient = jax.jit(jax.grad(lambda fields: (ends(fields, "bounded") ** 2).sum()))
    return {
        "sweep": lambda: ends(fields, "lax"),
        "sweep under jit": lambda: compiled(fields),
        "gradient": lambda: gradient(fields),
    }


def prepared(name, side):
    """The calls at the setting that keeps `ERROR`, and that setting in words."""
    case = system(name)
    femtoseconds = case.duration / jm.units.fs
    exact = np.asarray(with_jaxmag(case, "M14")(case.fields, round(3 * femtoseconds)))

    def error(positions):
        return np.linalg.norm(positions - exact, axis=-1).max()

    if side in OURS:
        ends = with_jaxmag(case, side.method)
        steps = round(
            cheapest(lambda count: error(ends(case.fields, round(count))), 0.7 * femtoseconds)
        )
        evaluations = steps * getattr(jm.schemes, side.method).stages
        words = f"{evaluations:,} evaluations, error {error(ends(case.fields, steps)):.1e}"
        return calls(lambda fields, _: ends(fields, steps), case.fields), words

    ends = with_diffrax(case, side)
    order, stages = {"Dopri8": (8, 13), "Tsit5": (5, 6)}[side.method]

    def error_at(effort):
        positions, _ = ends(case.fields, 1e-10 / effort**order, 10**5)
        return error(positions)

    tolerance = 1e-10 / cheapest(error_at, 1.0) ** order
    positions, steps = map(np.asarray, ends(case.fields, tolerance, 10**5))
    evaluations = f"{stages * steps.min():,} to {stages * steps.max():,} evaluations"
    words = f"{evaluations}, error {error(positions):.1e}"
    max_steps = int(steps.max()) + 10
    return calls(
        lambda fields, scan_kind: ends(fields, tolerance, max_steps, scan_kind)[0], case.fields
    ), words


def serve(name, side):
    """Answer each line of the input, which names a call, with that call's processor time."""
    functions, words = prepared(name, side)
    print(words, flush=True)
    for line in sys.stdin:
        began = time.process_time()
        result = jax.block_until_ready(functions[line.strip()]())
        seconds = time.process_time() - began
        assert np.isfinite(result).all()
        print(seconds, flush=True)


def compare(name, sides):
    workers = {}
    for side in sides:
        command = [sys.executable, __file__, name, "--serve", json.dumps(side)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers[side] = subprocess.Popen(
            command, env=os.environ | {"XLA_FLAGS": side.flags}, **pipes
        )
    settings = {side: worker.stdout.readline().strip() for side, worker in workers.items()}

    for side in sides:
        print(f"{name}, {side}: {settings[side]}", flush=True)

    for call in CALLS:
        best = dict.fromkeys(sides, np.inf)
        for side in sides * TURNS:
            print(call, file=workers[side].stdin, flush=True)
            best[side] = min(best[side], float(workers[side].stdout.readline()))
        ours = min(best[side] for side in sides if side in OURS)
        times = "; ".join(
            f"{side} {seconds:.3f} s, {seconds / ours:.1f}" for side, seconds in best.items()
        )
        print(f"{name}, {call} (the time, and its ratio to our best): {times}", flush=True)
    for worker in workers.values():
        worker.communicate()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=["heh_plus", "water"])
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--serve", type=json.loads, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    use_cores(1)
    if chosen.serve:
        return serve(chosen.systems[0], Side(*chosen.serve))
    print(f"Python {sys.version.split()[0]}, JAX {jax.__version__}")
    for name in chosen.systems:
        compare(name, OURS + PEERS if chosen.search else [OURS[0], PEERS[0], PEERS[2]])


if __name__ == "__main__":
    main()
