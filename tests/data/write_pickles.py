"""What wrote `pickles.gz` in the folders of e07a9e0 and 93a5b6e, each with the jaxmag of that
commit.

They stand for users' data: keep them. It was run from the top of a clone, with JAX_ENABLE_X64=1 and
the folder as its argument.
"""

import gzip
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxmag as jm

DATA = Path(__file__).parent
START = jm.State([[0.0, 0.0, 0.0], [1.5, 0.0, 0.0]], [[0.0, 1.0, 0.0], [1.0, -1.0, 0.0]])
RUN = {"dt": 4.0, "steps": 8, "save_every": 2}
FIELD = 0.1


def spring(positions, field):
    return 0.5 * (positions**2).sum()


def models():
    made = {
        "heh_plus": jm.heh_plus(),
        "spatial": jm.load_surface(DATA / "e07a9e0/spatial_surface.json"),
        "functions": jm.Model([2.0, 3.0], [1.0, -0.5], spring),
        "hartree_fock": jm.HartreeFock(["He", "H"], "6-31G", charge=1),
        "triplet": jm.HartreeFock(["H", "D"], "6-31G", spin_projection=-1, uncontracted=True),
    }
    if "fit_surface" in jm.__all__:
        made["fit"] = jm.load_surface(DATA / "93a5b6e/fit.json")
        made["mp2"] = jm.MP2("H H", "6-31++G", density_fitting=True)
        made["fci"] = jm.FCI("H H", "6-31G", multiplicity=3)
    return made


def results():
    heh = jm.heh_plus()
    run = jm.simulate(heh, START, field=1.0, **RUN)
    key = jax.random.key(0)
    tuning = {"propagator": jm.EXP(jm.schemes.OM), "steps": 20, "iterations": 2, "guesses": 1}
    return {
        "run": run,
        "sweep": jm.sweep(heh, START, fields=[0.1, 1.0], propagator=jm.ACM(), **RUN),
        "start": jm.thermal_state(heh, key=key, temperature=300.0),
        "spectrum": jm.spectrum(jm.simulate(heh, START, field=1.0, dt=4.0, steps=64)),
        "modes": jm.normal_modes(heh, heh.geometry, field=FIELD),
        "tuning": jm.tune(heh, START, field=1.0, dt=4.0, **tuning),
        "propagators": (jm.EXP(jm.schemes.OM), jm.TAJ(), jm.ACM(), jm.ExactKick()),
    }


def values(model):
    evaluation = model.evaluate(START.positions, FIELD)
    curvature = 0.0 if evaluation.curvature is None else evaluation.curvature
    return [np.asarray(part) for part in (evaluation.energy, evaluation.forces, curvature)]


if __name__ == "__main__":
    from tests.data import write_pickles as named  # so that `spring` is pickled under this module

    every_model = named.models()
    content = {
        "models": {name: pickle.dumps(model) for name, model in every_model.items()},
        "values": {name: values(model) for name, model in every_model.items()},
        "results": {name: pickle.dumps(result) for name, result in results().items()},
    }
    Path(sys.argv[1], "pickles.gz").write_bytes(gzip.compress(pickle.dumps(content), mtime=0))
