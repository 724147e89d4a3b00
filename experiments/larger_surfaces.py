"""Fit molecules of five to eight atoms in STO-3G up to 0.1 B0, and measure each against its model
at 300 K.

Name molecules as `read_geometry` knows them. A fit is kept in the output folder, and taken from
there the next time.
"""

import argparse
import resource
import time
from pathlib import Path

from ase import Atoms
from common import best_times, jax, jm, np, thermal_starts
from scipy.spatial.transform import Rotation

NAMES = ("HCOOH", "C2H4", "H2CCHF", "CH3OH", "H3CNH2", "CH2CHOH", "C2H6")
VINYL_ALCOHOL = [
    (1.222, -0.179),
    (0, 0.443),
    (-1.2, -0.105),
    (1.33, -1.256),
    (2.12, 0.417),
    (-0.12, 1.52),
    (-1.11, -1.07),
]
STRONGEST = 0.1


def fit(name, folder):
    source = (
        Atoms("CCOHHHH", np.pad(VINYL_ALCOHOL, ((0, 0), (0, 1)))) if name == "CH2CHOH" else name
    )
    geometry = jm.read_geometry(source)
    began = time.process_time()
    model = jm.HartreeFock(geometry.symbols, "sto-3g")
    settings = {
        "fields": (0.0, STRONGEST),
        "key": jax.random.key(0),
        "path": folder / f"{Path(name).stem}.json",
        "resume": True,
    }
    surface = jm.fit_surface(model, geometry.positions, **settings)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"{name}: {surface.evaluations} points, {time.process_time() - began:.0f} s with them, "
        f"{memory:.1f} GB"
    )
    return model, surface


def thermal_points(surface, count=48):
    """The shapes hardly depend on the field, so each gets a random one."""
    random = np.random.default_rng(1)
    began = time.process_time()
    starts = jm.ensemble(
        surface, temperature=300.0, key=jax.random.key(1), samples=count, field=0.0
    )
    print(f"  ensemble of {count}: {time.process_time() - began:.0f} s")
    directions = Rotation.random(count, rng=random).apply([0.0, 0.0, 1.0])
    return np.asarray(starts.positions), directions * random.uniform(0.0, STRONGEST, (count, 1))


def errors(model, surface):
    pairs = [
        (surface.evaluate(*point), model.evaluate(*point), point[1])
        for point in zip(*thermal_points(surface), strict=True)
    ]

    def rms(function):
        return np.sqrt(np.mean([np.square(function(*pair)) for pair in pairs]))

    whole = rms(
        lambda _, exact, b: (
            exact.curvature - np.kron(np.diag(model.charges), np.cross(np.eye(3), b))
        )
    )
    curvature = rms(lambda fitted, exact, _: fitted.curvature - exact.curvature) / whole
    forces, dipole = (
        rms(lambda *two, x=x: getattr(two[0], x) - getattr(two[1], x)) for x in ("forces", "dipole")
    )
    print(
        f"  forces {forces:.1e}, curvature {curvature:.1%}, dipole {dipole:.1e}; {surface.errors}"
    )
    lines = [
        jm.mode_scan(x, surface.geometry, fields=[0.0, STRONGEST], orientation="fixed")
        for x in (surface, model)
    ]
    misses = np.abs(np.subtract(*(np.sort(one.wavenumbers) for one in lines)))
    worst = np.sort(lines[1].wavenumbers).ravel()[misses.argmax()]
    print(f"  worst harmonic line {misses.max():.2f} cm-1, at {worst:.0f}")


def speed(surface):
    from pyscf import gto

    atoms = list(zip(surface.symbols, np.asarray(surface.geometry), strict=True))
    solved = gto.M(atom=atoms, unit="bohr", basis="cc-pVDZ", verbose=0).RHF().run()
    scanner = solved.nuc_grad_method().as_scanner()
    moves = iter(np.random.default_rng(0).normal(size=(9, len(atoms), 3)))
    start = thermal_starts(surface, 1, 0)
    fields = np.linspace(0.0, STRONGEST, 64)
    ours, theirs = best_times(
        lambda: (
            jm.sweep(surface, start, fields=fields, dt=10.0, steps=200, save_every=10).positions
        ),
        lambda: scanner(
            solved.mol.set_geom_(np.asarray(surface.geometry) + 0.01 * next(moves), inplace=False)
        ),
        repeats=3,
    )
    step = ours / (64 * 200)
    print(
        f"  a step in a sweep {1e6 * step:.0f} us; PySCF in cc-pVDZ {theirs:.2f} s; ratio "
        f"{theirs / step:.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MOLECULE", help=", ".join(NAMES))
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="folder for the fits (default: results)"
    )
    arguments = parser.parse_args()
    for name in arguments.names or NAMES:
        model, surface = fit(name, arguments.out)
        errors(model, surface)
        if name == "C2H4":
            speed(surface)
