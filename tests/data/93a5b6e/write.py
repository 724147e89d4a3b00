"""What wrote the files beside this one, with the jaxmag of commit 93a5b6e.

They stand for users' data: keep them.
"""

import json
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

import jaxmag as jm

HERE = Path(__file__).parent
BOND = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.46]])
POINT = [[0.1, -0.2, 0.0], [0.9, 0.7, 0.85]], [0.02, -0.05, 0.06]


def runs():
    """For each file, the arguments of `simulate_to_file`."""
    h2 = {"field": [0.2, -0.3, 0.4], "dt": 4.0, "steps": 4, "save_every": 2}
    h2["start"] = jm.State(
        [[-0.336, -0.252, -0.56], [0.336, 0.252, 0.56]], [[3.0, -1.0, 2.0], [1.0, 2.0, -1.0]]
    )
    heh = {"model": jm.heh_plus(), "dt": 0.1 * jm.units.fs, "steps": 12, "save_every": 4}
    heh["start"] = jm.State(
        [[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]], [[1.2, 1.0, 0.0], [-0.6, -0.8, 0.0]]
    )
    return {
        "dipoles.h5md": heh | {"fields": [1.0, 10.0], "propagator": jm.ExactKick(jm.schemes.RK4)},
        "fci.h5md": h2 | {"model": jm.FCI("H H", "6-31G", multiplicity=3, spin_projection=-1)},
        "density_fitting.h5md": h2 | {"model": jm.MP2("H H", "6-31++G", density_fitting=True)},
        "text.extxyz": h2 | {"model": jm.HartreeFock("He H", "6-31G", charge=1)},
    }


def fit():
    """The arguments of `fit_surface`."""
    settings = {
        "fields": (0.0, 0.1),
        "key": jax.random.key(0),
        "max_energy": 0.005,
        "dboc": True,
        "max_points": 90,
    }
    return {
        "model": jm.HartreeFock("He H", "6-31G", charge=1),
        "positions": BOND,
        "progress": False,
        **settings,
    }


def table():
    """The arguments of `tabulate`."""
    model = jm.HartreeFock("H H", "6-31G", charge=1, spin_projection=-0.5)
    return {"model": model, "field": 0.1, "bond_lengths": np.linspace(1.7, 2.3, 6), "angles": 2}


if __name__ == "__main__":
    from jaxmag.surfaces import fitting

    jax.config.update("jax_enable_x64", True)
    for name, arguments in runs().items():
        jm.simulate_to_file(HERE / name, **arguments)
    jm.tabulate(path=HERE / "table.json", **table())
    found = jm.fit_surface(path=HERE / "fit.json", **fit()).evaluate(*POINT)
    values = {
        name: np.asarray(getattr(found, name)).tolist()
        for name in ("energy", "forces", "curvature", "dipole")
    }
    (HERE / "fit_values.json").write_text(json.dumps(values) + "\n")

    def interrupt(*arguments, **settings):
        raise KeyboardInterrupt

    fitting.assemble = interrupt
    with suppress(KeyboardInterrupt):
        jm.fit_surface(path=HERE / "unfinished_fit.json", **fit())
