import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase import units as ase_units
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.md.verlet import VelocityVerlet

import jaxmag as jm
from tests.support import approx

pytestmark = pytest.mark.usefixtures("unoptimized")

SIDE = 4 * 7.0
LATTICE = 7.0 * np.indices((4, 4, 4)).reshape(3, -1).T
CHARGES = (-1.0) ** np.rint(LATTICE.sum(axis=1) / 7.0)
MASSES = np.full(64, 20.0 * jm.units.amu)
POTENTIAL = {"sigma": 6.0, "epsilon": 4e-4, "r_onset": 1.2, "r_cutoff": 1.4}


@pytest.mark.slow
def test_ions_in_a_periodic_box_with_and_without_a_neighbour_list():
    from jax_md import energy, space  # slow to import

    displacement, shift = space.periodic(SIDE)
    pairs = energy.lennard_jones_pair(displacement, **POTENTIAL)
    neighbor_fn, listed = energy.lennard_jones_neighbor_list(
        displacement, SIDE, dr_threshold=0.1, capacity_multiplier=5.0, **POTENTIAL
    )
    plain = jm.Model(MASSES, CHARGES, lambda positions, field: pairs(positions))
    fast = jm.NeighborListModel(
        MASSES, CHARGES, listed, neighbors=neighbor_fn.allocate(jnp.asarray(LATTICE)), shift=shift
    )
    start = jm.thermal_state(plain, LATTICE, temperature=300.0, key=jax.random.key(0))
    first, second = (
        jm.simulate(m, start, field=[1.0, 0.0, 2.0], dt=50.0, steps=400, save_every=100)
        for m in (plain, fast)
    )
    assert first.positions.min() < -1.0  # ions have crossed the boundary
    assert first.energy_error < 1e-3 * first.kinetic_energy[0]
    np.testing.assert_allclose(second.positions, first.positions, atol=1e-7)
    # Forces between pairs cancel, so the pseudomomentum of bare charges is conserved.
    pseudo = (first.momenta + CHARGES[:, None] * np.cross([1.0, 0.0, 2.0], first.positions)).sum(
        axis=1
    )
    np.testing.assert_allclose(pseudo - pseudo[0], 0.0, atol=1e-3)
    crowded = jax.jit(lambda x: fast.evaluate(x, 0.0))(LATTICE / 3)
    assert crowded.status == jm.Status.NEIGHBOR_OVERFLOW and np.isnan(crowded.energy)


def test_ase_calculator_against_ase_dynamics():
    atoms = Atoms("Cu3", [[0, 0, 0], [2.3, 0, 0], [1.0, 2.1, 0.2]], calculator=EMT())
    model = jm.ASEModel(atoms, charges=[1.0, 0.0, -1.0])
    start = jm.State(model.geometry, np.zeros((3, 3)))
    runs = jm.sweep(model, start, fields=[0.0, 100.0], dt=2 * jm.units.fs, steps=20, save_every=20)
    VelocityVerlet(atoms, 2 * ase_units.fs).run(20)
    np.testing.assert_allclose(
        runs.positions[0, -1] / jm.units.angstrom, atoms.positions, atol=1e-7
    )
    assert np.abs(runs.positions[1] - runs.positions[0]).max() > 1e-2
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.grad(lambda x: model.evaluate(x, 0.0).energy)(model.geometry)


def test_many_bare_charges_need_no_matrix():
    count = 50_000  # a dense W would take 180 GB
    model = jm.Model(np.ones(count), np.ones(count), lambda x, _: 0.0 * x.sum())
    run = jm.simulate(
        model,
        jm.State(np.zeros((count, 3)), np.ones((count, 3))),
        field=np.pi / 2,
        dt=0.5,
        steps=2,
        save_every=2,
    )
    np.testing.assert_allclose(run.momenta[-1], np.tile([1.0, -1.0, 1.0], (count, 1)), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("fractional", [True, False])
def test_a_triclinic_box_in_either_kind_of_coordinates(fractional):
    from jax_md import energy, space

    box = np.array([[SIDE, 3.0, 1.0], [0.0, SIDE, 2.0], [0.0, 0.0, SIDE]])
    scaled = LATTICE / SIDE + 0.01 * np.random.default_rng(0).random((64, 3))
    cartesian = scaled @ box.T
    displacement, shift = space.periodic_general(box, fractional_coordinates=fractional)
    options = {
        "fractional_coordinates": fractional,
        "disable_cell_list": not fractional,
        "capacity_multiplier": 5.0,
    }
    neighbor_fn, listed = energy.lennard_jones_neighbor_list(
        displacement, box, dr_threshold=0.1, **options, **POTENTIAL
    )
    neighbors = neighbor_fn.allocate(jnp.asarray(scaled if fractional else cartesian))
    model = jm.NeighborListModel(MASSES, CHARGES, listed, neighbors=neighbors, shift=shift)
    np.testing.assert_allclose(model.geometry, cartesian, atol=1e-7)
    steps = np.asarray(model.cell) @ np.linalg.inv(box.T)  # the same lattice, in any basis
    np.testing.assert_allclose(
        [*(steps - np.rint(steps)).ravel(), abs(np.linalg.det(steps)) - 1], 0.0, atol=1e-8
    )

    pairs = energy.lennard_jones_pair(
        space.periodic_general(box, fractional_coordinates=False)[0], **POTENTIAL
    )
    moved = cartesian + np.array([-5.0, 40.0, 1.0])
    found = jax.jit(lambda x: model.evaluate(x, 0.0))(moved)
    (expected, gradient) = jax.jit(jax.value_and_grad(pairs))(cartesian)
    assert found.status == jm.Status.OK and found.energy == approx(expected, rel=1e-6)
    np.testing.assert_allclose(found.forces, -gradient, atol=1e-9)
    if fractional:
        with pytest.raises(ValueError, match="look fractional"):
            model.evaluate(scaled, 0.0)


class Smeared(Calculator):
    """Charged atoms in a well, whose forces belong to `free_energy`. The dipole is extra work."""

    implemented_properties = ("energy", "free_energy", "forces", "dipole")
    gives_dipole, dipoles = True, 0

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms, properties, changes)
        well = 0.5 * (atoms.positions**2).sum()
        self.results |= {"free_energy": well, "energy": 1.3 * well, "forces": -atoms.positions}
        if "dipole" in properties and self.gives_dipole:
            self.results["dipole"], self.dipoles = (
                0.4 * atoms.positions.sum(axis=0),
                self.dipoles + 1,
            )


def test_ase_free_energy_dipole_and_cell():
    atoms = Atoms(
        "H", [[0.3, 0.1, 0.0]], cell=[5.0, 6.0, 7.0], pbc=[True, True, False], calculator=Smeared()
    )
    model = jm.ASEModel(atoms, [0.4])
    np.testing.assert_allclose(model.cell / jm.units.angstrom, np.diag([5.0, 6.0, 0.0]))
    np.testing.assert_allclose(
        model.evaluate(2 * model.geometry, 0.0).dipole, 0.8 * model.geometry[0]
    )
    before = atoms.calc.dipoles
    start = jm.State(model.geometry, np.ones((1, 3)))
    coarse, fine = (
        jm.simulate(model, start, field=0.1, dt=dt, steps=100, save_every=20) for dt in (8.0, 0.8)
    )
    assert fine.energy_error < coarse.energy_error / 50 and atoms.calc.dipoles - before < 20

    atoms.calc = Smeared()
    atoms.pbc = False
    atoms.calc.gives_dipole = False
    model = jm.ASEModel(atoms, [0.4])
    assert model.cell is None and model.evaluate(model.geometry, 0.0).dipole is None
