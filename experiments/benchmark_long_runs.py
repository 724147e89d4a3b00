"""A sweep streamed to a file: its memory and its overhead.

And a large sweep on two cores against one.
"""

import sys
import tempfile
import uuid
from pathlib import Path

import numpy as np
from common import DT, best_times, in_new_process, standard_start, use_cores

import jaxmag as jm


def settings(fields, steps):
    return {"fields": np.logspace(-2, 1, fields), "dt": DT, "steps": steps, "save_every": 24}


def stream(folder, steps):
    path = Path(folder, f"{uuid.uuid4().hex}.h5md")
    jm.simulate_to_file(path, jm.heh_plus(), standard_start(), **settings(64, int(steps)))


def overhead(folder, cores):
    use_cores(int(cores))
    model = jm.heh_plus()
    start = standard_start()
    plain, written = best_times(
        lambda: jm.sweep(model, start, **settings(64, 480_000)), lambda: stream(folder, 480_000)
    )
    print(
        f"cores: {cores}; in memory {plain:.2f} s, to a file {written:.2f} s: writing adds "
        f"{written / plain - 1:.0%}"
    )


def large_sweep(cores):
    use_cores(int(cores))
    model = jm.heh_plus()
    start = standard_start()
    print(*best_times(lambda: jm.sweep(model, start, **settings(4096, 9600)), repeats=3))


def main():
    with tempfile.TemporaryDirectory() as folder:
        short, long = (
            in_new_process(__file__, "stream", folder, steps)[2] for steps in (240_000, 2_400_000)
        )
        print(
            f"peak memory: {short:.3f} GB, and {long:.3f} GB for 10 times the steps: ratio "
            f"{long / short:.2f}"
        )
        for cores in "12":
            print(in_new_process(__file__, "overhead", folder, cores)[0], end="")
    turns = [
        float(in_new_process(__file__, "large_sweep", n, JAX_NUM_CPU_DEVICES=n)[0])
        for n in "121212"
    ]
    one = min(turns[::2])
    two = min(turns[1::2])
    print(
        f"4096 fields: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} times as fast"
    )


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] else main()
