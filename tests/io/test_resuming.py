"""Work is resumed only by the model that began it, and loses nothing on the way."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.fitting import driver
from tests.support import HEH, START, assert_identical

pytestmark = pytest.mark.usefixtures("unoptimized")

BOND = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.8]])
FIT = {
    "fields": (0.0, 0.5),
    "key": jax.random.key(0),
    "progress": False,
    "max_points": 84,
    "workers": 1,
}
TABLE = {"field": 0.5, "bond_lengths": np.linspace(1.5, 2.1, 6)}


def spring(stiffness=0.2, diamagnetism=0.01, charge=1.0):
    def energy(positions, field):
        bond = positions[1] - positions[0]
        return (
            stiffness * (jnp.linalg.norm(bond) - 1.8) ** 2
            + diamagnetism * (jnp.cross(field, bond) ** 2).sum()
        )

    return jm.Model(
        [2000.0, 2000.0], [1.0, -1.0], energy, dipole=lambda x, _: charge * (x[0] - x[1])
    )


MAKERS = {
    "table.json": lambda model, **more: jm.tabulate(model, **TABLE | more),
    "fit.json": lambda model, **more: jm.fit_surface(model, BOND, **FIT | more),
    "run.h5md": lambda model, path, **more: jm.simulate_to_file(
        path,
        model,
        jm.State([[0, 0, 0], [1.9, 0, 0]], 0 * BOND),
        fields=[0.0, 0.5],
        dt=1.0,
        steps=2,
        **more,
    ),
}


@pytest.mark.parametrize("name", MAKERS)
def test_another_model_is_refused_and_the_file_is_left_alone(name, tmp_path):
    make = MAKERS[name]
    path = tmp_path / name
    make(spring(), path=path)
    before = path.read_bytes()
    for other in (spring(stiffness=0.4), spring(diamagnetism=0.0101), spring(charge=0.9)):
        with pytest.raises(ValueError, match="begun with another model"):
            make(other, path=path, resume=True)
    with pytest.raises(ValueError, match="only one"):
        make(spring(), path=path, resume=True, overwrite=True)
    assert path.read_bytes() == before
    make(spring(), path=path, resume=True)


def test_a_fit_that_is_extended_and_interrupted_keeps_its_surface(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    make = MAKERS["fit.json"]
    path = tmp_path / "fit.json"
    first = make(spring(), path=path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxmag.workflows.fit_surface.good_enough", lambda *_: False)
        patch.setattr(driver, "assemble_surface", interrupt)
        make(spring(), path=path, resume=True, max_points=120)
    with pytest.warns(UserWarning, match="earlier surface"):
        assert_identical(jm.load_surface(path), first)
    assert_identical(make(spring(), path=path, resume=True, max_points=120), jm.load_surface(path))


def test_a_resumed_run_keeps_the_files_clock(tmp_path):
    settings = {"field": 1.0, "dt": 4.0}
    path = tmp_path / "run.h5md"
    final = jm.simulate(HEH, START, steps=1000, **settings).final
    jm.simulate_to_file(path, HEH, final, steps=3, **settings)
    jm.simulate_to_file(
        path, HEH, jm.State(final.positions, final.momenta), steps=5, resume=True, **settings
    )
    np.testing.assert_allclose(jm.load(path).times, 4000.0 + 4.0 * np.arange(6))
    with h5py.File(path) as file:  # fixed lengths, but for what MDAnalysis reads
        texts = (
            file["h5md/modules/units"].attrs["system"],
            file["observables/total_energy/value"].attrs["unit"],
        )
        assert (
            texts == (b"SI", b"eV")
            and file["particles/trajectory/box"].attrs["boundary"].dtype.kind == "S"
        )
