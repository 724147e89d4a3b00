"""Fit Hartree-Fock surfaces up to 0.2 B0, and measure them against the model itself.

Name molecules, or none for all of them. A fit is kept in the output folder, and taken from there
the next time.
"""

import argparse
from pathlib import Path

import common  # noqa: F401
import jax
import numpy as np
from scipy.spatial.transform import Rotation

import jaxmag as jm

HOF = jm.units.angstrom * np.array([[-0.13, 0.98, 0.0], [0.0, 0.0, 0.0], [1.36, 0.0, 0.0]])
OTHERS = {"HOF": ("H O F", HOF), "BeH2": ("H Be H", np.outer([-2.44, 0.0, 2.44], [0.0, 0.0, 1.0]))}
NAMES = ("H2O", "BeH2", "HOF", "HCN", "NH3")
STAGES = jm.ExactKick(jm.schemes.RK4)


def model_and_surface(name, folder):
    if name == "H2O":
        return jm.HartreeFock("O H H", "cc-pVDZ"), jm.load_surface("H2O")
    geometry = None if name in OTHERS else jm.read_geometry(name)
    symbols, positions = OTHERS.get(name) or (geometry.symbols, geometry.positions)
    model = jm.HartreeFock(symbols, "sto-3g")
    settings = {
        "fields": (0.0, 0.2),
        "key": jax.random.key(0),
        "path": folder / f"{name}.json",
        "resume": True,
    }
    return model, jm.fit_surface(model, positions, **settings)


def errors_at_1000_kelvin(name, model, surface, count=96):
    """At the ends of thermostatted runs of 0.5 ps, each in a field of its own random strength and
    direction.
    """
    random = np.random.default_rng(1)
    fields = Rotation.random(count, rng=random).apply([0.0, 0.0, 1.0]) * random.uniform(
        *surface.fields, (count, 1)
    )
    bath = jm.Langevin(
        jm.EXP(), temperature=1000.0, friction=10 / jm.units.ps, key=jax.random.key(2)
    )
    starts = jm.thermal_state(
        surface, np.tile(surface.geometry, (count, 1, 1)), temperature=1000.0, key=jax.random.key(1)
    )
    settings = {"propagator": bath, "dt": 0.4 * jm.units.fs, "steps": 1250, "save_every": 1250}
    runs = jm.sweep(surface, starts, fields=fields, paired=True, **settings)
    inside = np.asarray(runs.status) == jm.Status.OK
    points = zip(np.asarray(runs.positions)[inside, -1], fields[inside], strict=True)
    pairs = [(surface.evaluate(*point), model.evaluate(*point)) for point in points]
    print(
        f"{name}: {surface.evaluations} points; {(~inside).sum()} of {count} runs left the sampled "
        "shapes"
    )
    for quantity, claimed in surface.errors._asdict().items():
        misses = np.array(
            [getattr(fitted, quantity) - getattr(computed, quantity) for fitted, computed in pairs]
        )
        print(
            f"  {quantity:<10} {np.sqrt(np.mean(misses**2)):.1e}   .errors {claimed:.1e}",
            flush=True,
        )


def against_runs_on_the_fly(model, surface):
    direction = np.array([0.36, 0.48, 0.8])
    start = jm.thermal_state(surface, temperature=1000.0, key=jax.random.key(3))

    def end(which, strength, femtoseconds):
        steps = {
            "dt": 1.0 * jm.units.fs,
            "steps": femtoseconds,
            "save_every": femtoseconds,
            "propagator": STAGES,
        }
        return jm.simulate(which, start, field=strength * direction, **steps).positions[-1]

    print(
        "  after 100 fs at 0.15 B0: "
        f"{np.abs(end(surface, 0.15, 100) - end(model, 0.15, 100)).max():.1e} bohr apart"
    )
    slope = jax.jacfwd(lambda strength: end(surface, strength, 20))(0.15)
    differences = (end(model, 0.151, 20) - end(model, 0.149, 20)) / 0.002
    mismatch = np.linalg.norm(slope - differences) / np.linalg.norm(differences)
    print(f"  d(position after 20 fs)/dB: {mismatch:.3%} apart")
    for field in (0.0, 0.1, 0.2):
        lowest = jm.optimize_geometry(
            surface, start.positions @ Rotation.from_rotvec(direction).as_matrix(), field=field
        )
        fitted = jm.normal_modes(surface, lowest, field=field).wavenumbers
        computed = jm.normal_modes(
            model, jm.optimize_geometry(model, lowest, field=field), field=field
        ).wavenumbers
        print(
            f"  lines at {field:g} B0: {np.abs(fitted - computed).max():.3f} cm-1 apart, "
            f"{fitted[-5:].round(1)}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MOLECULE", help=", ".join(NAMES))
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="folder for the fits (default: results)"
    )
    arguments = parser.parse_args()
    for name in arguments.names or NAMES:
        model, surface = model_and_surface(name, arguments.out)
        errors_at_1000_kelvin(name, model, surface)
        if name == "H2O":
            against_runs_on_the_fly(model, surface)
