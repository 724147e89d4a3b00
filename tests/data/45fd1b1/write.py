"""What wrote the files beside this one, with the jaxmag of commit 45fd1b1. They stand for users'
data: keep them.

It was run with JAX_ENABLE_X64=1, on Python 3.11 and JAX 0.10.1.
"""

import dataclasses
import gzip
import json
import pickle
import shutil
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmag as jm
from tests.fitting.molecules import toy
from tests.support import DT, START, WAVY

HERE = Path(__file__).parent
FIVE_ATOMS = np.array([[0, 0, 0], [1.7, 0, 1.2], [-1.7, 0, 1.2], [0, 2.0, -1.4], [0, -2.0, -1.4]])
BOND = np.array([[0.0, 0.0, 0.0], [0.9, 0.7, 0.85]])
FIELD = np.array([0.02, -0.05, 0.06])
RUN = {"field": 1.0, "dt": DT, "steps": 12, "save_every": 4}
SCAN = ["modes", "water", "--orientation", "fixed"]


def _energy(positions, momenta, field):
    return 0.5 * (positions**2).sum() + 0.05 * (positions**2).sum() * (momenta**2).sum()


def _curvature(positions, momenta, field):
    return 0.2 * jnp.cos(momenta[0, 0]) * jnp.cross(jnp.eye(3), field)


def runs():
    """For each file, the arguments of `simulate_to_file`."""
    return {
        "phase_space.h5md": {
            "model": jm.PhaseSpaceModel([2.0], [1.5], _energy, _curvature),
            "start": jm.State([[1.0, 0.2, -0.4]], [[0.3, -0.8, 0.5]]),
            "field": [0.2, -0.3, 0.4],
            "dt": 0.05,
            "steps": 6,
            "save_every": 2,
            "propagator": jm.ACM(jm.schemes.VV),
        }
    }


def fit():
    """The arguments of `fit_surface`."""
    return {
        "model": toy(FIVE_ATOMS, [6, 1, 1, 3, 3], charge=1),
        "positions": FIVE_ATOMS,
        "fields": (0.0, 0.1),
        "key": jax.random.key(0),
        "max_points": 470,
        "progress": False,
    }


def point(model):
    """The positions and the field at which a model's values are recorded."""
    if model.in_plane:
        return START.positions, 0.1
    if model.geometry is None:
        return BOND, FIELD
    shifts = 0.01 * np.sin(np.arange(model.geometry.size)).reshape(-1, 3)
    return np.asarray(model.geometry) + shifts, FIELD


def contents(thing, name):
    """All the numbers and words in the public fields of a result, by their dotted names."""
    if dataclasses.is_dataclass(thing):
        fields = [field.name for field in dataclasses.fields(thing)]
    elif isinstance(thing, tuple) and type(thing) is not tuple:
        fields = thing._fields
    elif thing is None or isinstance(thing, Path):
        return {}
    else:
        array = np.asarray(thing)
        return {
            name: (np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array).tolist()
        }
    found = {}
    for field in fields:
        if field not in ("memory", "extra"):
            public_name = field.removeprefix("stored_")
            found |= contents(getattr(thing, public_name), f"{name}.{public_name}")
    return found


def _models():
    return {
        "five_atoms": jm.load_surface(HERE / "five_atoms.json"),
        "fit": jm.load_surface(HERE.parent / "93a5b6e/fit.json"),
        "heh_plus": jm.heh_plus(),
        "functions": WAVY,
        "hartree_fock": jm.HartreeFock("He H", "6-31G", charge=1),
        "mp2": jm.MP2("H H", "6-31G"),
        "fci": jm.FCI("H H", "6-31G"),
    }


def _results(scratch):
    heh = jm.heh_plus()
    ion = jm.load_surface("HeH+-wide")
    run = jm.simulate(heh, START, **RUN)
    spectrum = jm.spectrum(jm.simulate(heh, START, field=1.0, dt=DT, steps=1280, save_every=10))
    minimum = jm.optimize_geometry(ion, field=0.1)
    tuning = jm.tune(
        heh,
        START,
        field=1.0,
        dt=DT,
        propagator=jm.EXP(jm.schemes.OM),
        steps=20,
        iterations=2,
        guesses=1,
    )
    wave_function = jm.HartreeFock("He H", "6-31G", charge=1)
    evaluation = wave_function.evaluate(BOND, FIELD)
    return {
        "run": run,
        "sweep": jm.sweep(
            heh, START, fields=[0.1, 1.0], dt=DT, steps=4, save_every=2, propagator=jm.ACM()
        ),
        "saved_run": jm.simulate_to_file(scratch / "run.h5md", heh, START, **RUN)._replace(
            path=Path("run.h5md")
        ),
        "state": START,
        "evaluation": evaluation,
        "electronic_properties": wave_function.electronic_properties(
            jnp.asarray(BOND), jnp.asarray(FIELD), evaluation
        ),
        "properties": jm.properties(wave_function, BOND, field=FIELD),
        "spectrum": spectrum,
        "peaks": spectrum.peaks(),
        "normal_modes": jm.normal_modes(ion, minimum, field=0.1),
        "infrared_lines": jm.infrared_lines(ion, minimum, field=0.1),
        "mode_scan": jm.mode_scan(ion, fields=[0.0, 0.1]),
        "levels": jm.levels(ion, field=0.1, vibrations=1, rotations=1),
        "quantum_lines": jm.quantum_lines(
            ion, field=0.1, temperature=10.0, vibrations=1, rotations=1
        ),
        "plan": jm.recommend(heh, START, field=1.0, duration=100 * DT, tolerance=1e-4),
        "tuning": tuning,
        "errors": tuning.errors,
        "fit_errors": ion.errors,
        "geometry": jm.read_geometry("H2O"),
        "molecule": jm.read_molecule("H2O"),
    }


def _write_five_atoms():
    """A poor fit with few terms, with three of its points, to keep the file small."""
    from jaxmag.surfaces import exploration, planning, rules

    rules.coefficients = lambda atoms: 150
    planning._WALKERS = 200
    exploration._ROUGH_TERMS_A_PAIR = 15
    with warnings.catch_warnings(action="ignore"):
        surface = jm.fit_surface(**fit())
    jm.save_surface(
        HERE / "five_atoms.json",
        dataclasses.replace(surface, points=surface.points.select(np.arange(3))),
    )


def _write_scan(scratch):
    from jaxmag.cli import app

    app([*SCAN, "--fields", "0,0.05", "--out", str(scratch / "scan")], standalone_mode=False)
    for name in ("modes.json", "modes.csv"):
        shutil.copy(scratch / "scan" / name, HERE)


def _write_pickles(scratch):
    models = _models()
    results = _results(scratch)
    values = {}
    for name, model in models.items():
        values[name] = contents(model.evaluate(*point(model)), "")
    for name, result in results.items():
        values[name] = contents(result, "")
    (HERE / "pickled_values.json").write_text(json.dumps(values) + "\n")
    (HERE / "models.pickle.gz").write_bytes(gzip.compress(pickle.dumps(models)))
    (HERE / "results.pickle.gz").write_bytes(gzip.compress(pickle.dumps(results)))


if __name__ == "__main__":
    for name, arguments in runs().items():
        jm.simulate_to_file(HERE / name, **arguments)
    _write_five_atoms()
    with tempfile.TemporaryDirectory() as folder:
        _write_pickles(Path(folder))
        _write_scan(Path(folder))
