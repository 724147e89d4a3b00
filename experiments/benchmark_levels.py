"""The processor time and the memory of quantum levels, on one core and without a compile cache.

With --against FOLDER, each case also runs on the copy of jaxmag in that folder, such as a release.
"""

import argparse
import os
import time
import tracemalloc
import warnings

from common import in_new_process, jax, jm, np, use_cores

CO_BOND = [[0.0, 0.0, 0.0], [0.0, 0.0, 2.132]]


def carbon_monoxide():
    """A Morse well with the constants of CO, a small dipole, and a diamagnetic anisotropy."""

    def energy(positions, field):
        bond = positions[1] - positions[0]
        stretch = jax.numpy.linalg.norm(bond) - 2.132
        across = jax.numpy.cross(field, bond)
        return 0.413 * (1.0 - jax.numpy.exp(-1.217 * stretch)) ** 2 + 0.1 * across @ across

    return jm.Model(np.array([12.0, 15.9949146]) * jm.units.amu, [0.02, -0.02], energy)


def seconds(function):
    began = time.process_time()
    jax.block_until_ready(function())
    return f"{time.process_time() - began:.2f} s"


def after_compiling(model, positions, fields, **settings):
    jm.quantum_lines(model, positions, field=fields[0], temperature=300.0, rotations=1)
    return seconds(
        lambda: [
            jm.quantum_lines(model, positions, field=field, temperature=300.0, **settings)
            for field in fields
        ]
    )


def co():
    """The lines of CO with v < 2 and J <= 60 at 30 T"""
    return after_compiling(carbon_monoxide(), CO_BOND, [30 * jm.units.tesla], rotations=60)


def ion():
    """The lines of HeH+ with v < 4 and J <= 15 at 10,000 T"""
    surface = jm.load_surface("HeH+-wide")
    return after_compiling(surface, None, [1e4 * jm.units.tesla], vibrations=4, rotations=15)


def field_map():
    """The usual lines of HeH+ at 21 fields from 0 to 1 B0"""
    return after_compiling(jm.load_surface("HeH+-wide"), None, np.linspace(0.0, 1.0, 21))


def gradient():
    """The first gradient of a line of HeH+ by the field, with all compilation"""
    surface = jm.load_surface("HeH+-wide")

    def line(field):
        return jm.quantum_lines(surface, field=field, temperature=300.0).wavenumbers[0]

    return seconds(lambda: jax.grad(line)(0.137))


def memory():
    """NumPy's peak memory for CO at 30 T with J <= 19 and 62, and the size of the result"""
    model = carbon_monoxide()
    settings = {"field": 30 * jm.units.tesla}
    jm.levels(model, CO_BOND, rotations=1, **settings)
    reports = []
    for function, more in ((jm.levels, {}), (jm.quantum_lines, {"temperature": 300.0})):
        for rotations in (19, 62):
            tracemalloc.start()
            result = function(model, CO_BOND, rotations=rotations, **settings, **more)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
            reports.append(f"{function.__name__} {peak / 1e6:.0f} MB for {size / 1e6:.2g} MB")
    return "; ".join(reports)


CASES = {case.__name__: case for case in (co, ion, field_map, gradient, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--against", help="a folder that holds another version of jaxmag")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        use_cores(1)
        jax.config.update("jax_enable_compilation_cache", False)
        warnings.simplefilter("ignore")
        print(CASES[arguments.cases[0]]())
        raise SystemExit

    versions = {"now": os.environ.get("PYTHONPATH", "")}
    if arguments.against:
        versions["against"] = arguments.against
    for name in arguments.cases or CASES:
        print(CASES[name].__doc__)
        for version, path in versions.items():
            output = in_new_process(__file__, name, "--here", PYTHONPATH=path, OMP_NUM_THREADS="1")[
                0
            ]
            print(f"  {version}: {output.strip()}", flush=True)
