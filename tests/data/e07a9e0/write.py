"""What wrote the files beside this one, with the jaxmag of commit e07a9e0. They stand for users'
data: keep them.
"""

from pathlib import Path

import jax
import numpy as np

import jaxmag as jm

HERE = Path(__file__).parent


def runs():
    """For each file, the arguments of `simulate_to_file`."""
    heh = {"model": jm.heh_plus(), "dt": 0.1 * jm.units.fs, "steps": 12, "save_every": 4}
    heh["start"] = jm.State(
        [[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]], [[1.2, 1.0, 0.0], [-0.6, -0.8, 0.0]]
    )
    bath = jm.Langevin(jm.EXP(), temperature=300.0, friction=1e-3, key=jax.random.key(1))
    h2 = {"field": [0.2, -0.3, 0.4], "dt": 4.0, "steps": 4, "save_every": 2}
    h2["start"] = jm.State(
        [[-0.336, -0.252, -0.56], [0.336, 0.252, 0.56]], [[3.0, -1.0, 2.0], [1.0, 2.0, -1.0]]
    )
    return {
        "acm.h5md": heh | {"field": 10.0, "propagator": jm.ACM()},
        "thermostat.h5md": heh | {"fields": [1.0, 10.0], "propagator": bath},
        "hartree_fock.h5md": h2 | {"model": jm.HartreeFock("H H", "6-31G")},
        "text.extxyz": heh | {"field": 10.0},
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, arguments in runs().items():
        jm.simulate_to_file(HERE / name, **arguments)
    grid = {"field": 0.1, "bond_lengths": np.linspace(1.2, 1.7, 6)}
    planar = jm.tabulate(jm.HartreeFock("H D", "6-31G"), path=HERE / "planar_surface.json", **grid)
    jm.save_surface(HERE / "planar_surface.csv", planar)
    jm.tabulate(
        jm.HartreeFock("H H", "6-31G"), angles=3, path=HERE / "spatial_surface.json", **grid
    )
    jm.save_propagator(HERE / "propagator.json", jm.ACM(jm.schemes.OM, 0.02))
