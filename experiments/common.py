"""What the experiments share. Importing this turns 64-bit mode on."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxmag as jm

jax.config.update("jax_enable_x64", True)

DT = 0.1 * jm.units.fs


def standard_start() -> jm.State:
    return jm.State([[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]], [[1.2, 1.0, 0.0], [-0.6, -0.8, 0.0]])


def thermal_starts(model, count: int, seed: int) -> jm.State:
    return jm.thermal_state(
        model, np.tile(model.geometry, (count, 1, 1)), temperature=300.0, key=jax.random.key(seed)
    )


def equal_cost(propagator, stages: int = 240_000) -> dict:
    """Settings for `stages` stages of 0.1 fs, with a frame about every 2.4 fs."""
    k = propagator.scheme.stages
    return {"propagator": propagator, "dt": k * DT, "steps": stages // k, "save_every": 24 // k}


def use_cores(count: int) -> None:
    """Call this before JAX starts its threads. Linux only."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def best_times(*functions, repeats: int = 5) -> list[float]:
    """The least wall time of each function once it is compiled.

    They take turns, so that noise hits all alike.
    """
    times = np.empty((repeats + 1, len(functions)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        jax.block_until_ready(functions[index]())
        times[turn, index] = time.perf_counter() - began
    return times[1:].min(axis=0).tolist()


def in_new_process(*arguments, **environment) -> tuple[str, float, float]:
    """The output, the wall time and the peak memory in GB of `python arguments`."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return output, time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9


def output_folder(description: str) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        help="folder for the pictures (default: results)",
    )
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def panels(rows: int, columns: int, **options):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.2 * columns, 3.9 * rows), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)
