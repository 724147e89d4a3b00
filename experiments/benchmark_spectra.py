"""The cost of spectra: the transforms of a sweep, the command's memory against its runs, and the
map of water.
"""

import argparse
import tempfile

import numpy as np
from common import DT, best_times, in_new_process, standard_start, use_cores

import jaxmag as jm


def transforms() -> None:
    use_cores(1)
    fields = np.logspace(-2, 1, 64)
    runs = jm.sweep(
        jm.heh_plus(), standard_start(), fields=fields, dt=DT, steps=39_996, save_every=4
    )
    times = best_times(lambda: jm.spectrum(runs), lambda: jm.infrared(runs))
    print(
        "64 runs of 10,000 frames, once compiled: spectrum {:.3f} s, infrared {:.3f} s".format(
            *times
        )
    )


def command(*arguments: object) -> tuple[float, float]:
    """The wall time and the peak memory in GB of `jaxmag infrared` on two cores, with nothing
    compiled before.
    """
    use_cores(2)
    with tempfile.TemporaryDirectory() as folder:
        line = ("-m", "jaxmag", "infrared", *arguments, "--out", folder)
        return in_new_process(*line, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache")[1:]


def memory() -> None:
    few, many = (
        command("--fields", "0.1", "--duration", "1ps", "--samples", count)[1]
        for count in (128, 2048)
    )
    print(f"Peak memory for 128 and 2,048 runs of water: {few:.2f} and {many:.2f} GB")


def water() -> None:
    print("Water at 21 fields, 32 starts, 5 ps: {:.0f} s, {:.2f} GB".format(*command()))


parts = {part.__name__: part for part in (transforms, memory, water)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", nargs="?", choices=parts, default="transforms")
parts[parser.parse_args().part]()
