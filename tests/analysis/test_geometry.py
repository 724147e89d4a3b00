import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.optimize import BFGS

import jaxmag as jm
from tests.support import HEH, approx

pytestmark = pytest.mark.usefixtures("unoptimized")


def test_heh_plus_relaxes_from_anywhere_in_its_table(compilations):
    for index, length in enumerate((3.0, 5.2, 0.701, 1.0, 9.99)):
        relaxed = np.asarray(jm.optimize_geometry(HEH, [[0, 0, 0], [0.6 * length, 0.8 * length, 0]], field=0.1))
        assert relaxed[1] - relaxed[0] == approx([0.6 * 1.45576, 0.8 * 1.45576, 0.0], abs=1e-5)
        assert not (index and compilations)
        compilations.clear()


def _tilting(positions, field):
    bond = positions[1] - positions[0]
    return 0.2 * (jnp.linalg.norm(bond) - 1.4) ** 2 - 1e-3 * (bond @ field) ** 2 / (bond @ bond)


def test_a_soft_rotation_relaxes_beside_a_stiff_bond():
    relaxed = jm.optimize_geometry(jm.Model([1, 1], [0, 0], _tilting), [[0, 0, 0], [2, 1, 0.3]], field=1.0)
    assert relaxed[1] - relaxed[0] == approx([0.0, 0.0, 1.4], abs=2e-4)


def test_a_distant_minimum_and_too_few_steps():
    trap = jm.Model([1.0], [1.0], lambda positions, field: 1e-3 * (positions**2).sum())
    assert jm.optimize_geometry(trap, [[900.0, -40.0, 3.0]], field=0.0)[0] == approx([0, 0, 0], abs=1e-4)
    with pytest.raises(RuntimeError, match="Raise max_steps"):
        jm.optimize_geometry(trap, [[900.0, -40.0, 3.0]], field=0.0, max_steps=3)


def test_a_slope_that_ends_where_the_model_does():
    cliff = jm.Model([1.0], [1.0], lambda positions, field: jnp.where(positions[0, 0] < 1, -positions[0, 0], jnp.nan))
    with pytest.raises(ValueError, match="where the model fails"):
        jm.optimize_geometry(cliff, [[0.0, 0.0, 0.0]], field=0.0)


def test_a_calculator_against_the_optimiser_of_ase():
    atoms = Atoms("Cu4", [[0, 0, 0], [2.9, 0, 0], [1.0, 2.1, 0.2], [1.0, 0.9, 3.0]], calculator=EMT())
    relaxed = jm.optimize_geometry(jm.ASEModel(atoms, np.zeros(4)), field=0.0)
    BFGS(atoms, logfile=None).run(fmax=1e-6)
    ours = Atoms("Cu4", np.asarray(relaxed) / jm.units.angstrom)
    np.testing.assert_allclose(ours.get_all_distances(), atoms.get_all_distances(), atol=1e-5)
