import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.support import approx

CM = jm.units.inverse_cm
AMMONIA = [
    [0.60234, 0, 0],
    [-0.1947831, 0.899791, 1.558484],
    [-0.1947831, 0.899791, -1.558484],
    [-0.1947831, -1.799582609, 0],
]


def test_a_column_follows_its_mode_out_of_a_degeneracy_and_through_a_crossing():
    """A charge in a trap has lines at W +- wL across the field.

    The upper one crosses the line along the field.
    """
    across = 0.010
    along = 0.0105
    mass = 2000.0
    fields = np.linspace(0.0, 4.0, 6)
    trap = jm.Model(
        [mass],
        [1.0],
        lambda x, _: 0.5 * mass * ((jnp.array([across, across, along]) * x) ** 2).sum(),
    )
    scan = jm.mode_scan(trap, [[0.1, 0, 0.1]], fields=fields)
    larmor = fields / (2 * mass)
    mean = np.hypot(across, larmor)
    whole = 1 / (mass * jm.units.km_per_mol)
    expected = {-1: mean + larmor, 0: along + 0 * mean, 1: mean - larmor}
    assert scan.wavenumbers[-1].argmax() != scan.wavenumbers[0].argmax()
    for line, parts in zip(scan.wavenumbers.T, scan.polarized.swapaxes(0, 1), strict=True):
        sense = parts[-1].argmax() - 1
        np.testing.assert_allclose(line * CM, expected[sense], rtol=1e-10)
        areas = whole * (expected[sense] / mean if sense else 1.0 + 0 * mean)
        np.testing.assert_allclose(parts, np.outer(areas, np.arange(3) == sense + 1), atol=1e-8)


def test_lih_turns_across_the_field_and_says_by_how_much_it_is_held_there():
    model = jm.HartreeFock("Li H", "6-31G")
    start = [[0, 0, 0], [0, 0, 3.0]]
    free, held = (
        jm.mode_scan(model, start, fields=[0.0, 0.15, 0.3], orientation=x)
        for x in ("free", "fixed")
    )
    for scan, length, line in ((free, 1.50117, 1745.8), (held, 1.58891, 1521.8)):
        assert np.linalg.norm(np.diff(scan.geometries[-1], axis=0)) / jm.units.angstrom == approx(
            length, abs=1e-5
        )
        assert scan.wavenumbers[-1, -1] == approx(line, abs=0.06)
    np.testing.assert_allclose(free.alignment, held.energies - free.energies, rtol=1e-3, atol=1e-9)
    assert free.wavenumbers.shape == (3, 6) and held.wavenumbers.shape == (3, 1)
    assert (free.polarized[:, -1, 1] < 1e-4).all()  # zero field takes the orientation of the next


def test_a_degenerate_pair_splits_to_first_order_in_the_curvature():
    model = jm.HartreeFock("N H H H", "sto-3g")
    field = 1e-3
    scan = jm.mode_scan(
        model, np.roll(AMMONIA, -1, axis=1), fields=[0.0, field], orientation="fixed"
    )
    plain = jm.normal_modes(model, scan.geometries[0], field=0.0, orientation="fixed")
    force = model.evaluate(scan.geometries[0], field).curvature - np.kron(
        np.diag(model.charges), np.cross(np.eye(3), [0, 0, field])
    )
    for pair in ([1, 2], [4, 5]):
        u = plain.modes[pair].reshape(2, -1)
        shifts = np.linalg.eigvals(
            np.linalg.solve(
                u.conj() * np.repeat(model.masses, 3) @ u.T, 0.5j * u.conj() @ force @ u.T
            )
        )
        assert np.ptp(scan.wavenumbers[1, pair]) * CM == approx(np.ptp(shifts.real), rel=0.01)
        shares = scan.polarized[:, pair] / scan.intensities[:, pair, None]
        assert sorted(shares[1].argmax(axis=1)) == [0, 2] and (shares.max(axis=-1) > 0.99).all()
        assert (shares[0].argmax(axis=1) == shares[1].argmax(axis=1)).all()


def test_zero_field_has_the_lines_of_pyscf():
    from pyscf import gto, scf
    from pyscf.hessian.thermo import harmonic_analysis

    model = jm.HartreeFock("O H H", "6-31G")
    scan = jm.mode_scan(model, jm.read_geometry("H2O").positions, fields=[0.0], orientation="fixed")

    def solved(positions):
        molecule = gto.M(
            atom=list(zip("OHH", positions, strict=True)), unit="bohr", basis="6-31g", verbose=0
        )
        return scf.RHF(molecule).run(conv_tol=1e-13, conv_tol_grad=1e-9)

    positions = scan.geometries[0]
    centre = solved(positions)
    found = harmonic_analysis(
        centre.mol, centre.Hessian().kernel(), mass=np.asarray(model.masses) / jm.units.amu
    )
    np.testing.assert_allclose(scan.wavenumbers[0], found["freq_wavenumber"], atol=0.02)
    for mode, intensity in zip(found["norm_mode"], scan.intensities[0], strict=True):
        ahead, behind = (
            solved(positions + h * mode).dip_moment(unit="au", verbose=0) for h in (2e-3, -2e-3)
        )
        assert intensity == approx(974.8801 * (((ahead - behind) / 4e-3) ** 2).sum(), rel=3e-4)


def test_a_chain_that_the_field_bends_keeps_both_bends():
    tilted = np.outer([-2.0, 0.0, 2.2], [0.6, 0.0, 0.8])
    scan = jm.mode_scan(
        jm.HartreeFock("H C N", "sto-3g"), tilted, fields=[0.0, 0.05], orientation="fixed"
    )
    assert scan.wavenumbers.shape == (2, 4)
    np.testing.assert_allclose(scan.wavenumbers[1], scan.wavenumbers[0], rtol=0.01)


@pytest.mark.parametrize(
    ("symbols", "basis", "positions", "masses", "diagonal"),
    [
        (
            "H F",
            "cc-pVDZ",
            [[0, 0, 0], [0, 0, 0.917 * jm.units.angstrom]],
            [1.008, 18.998403],
            [0.714172, 0.714172, 0],
        ),
        (
            "O H H",
            "6-311++G**",
            [[0, 0, -0.0879638], [0, 1.4225656, 0.9797336], [0, -1.4225656, 0.9797336]],
            None,
            [0.64381, 0.67701, 0.72058],
        ),
    ],
)
def test_g_tensors(symbols, basis, positions, masses, diagonal):
    model = jm.HartreeFock(symbols, basis, masses=masses and jm.units.amu * np.array(masses))
    np.testing.assert_allclose(jm.rotational_g(model, positions), np.diag(diagonal), atol=2e-5)


def test_point_charges_have_the_classical_g_tensor_in_any_frame():
    random = np.random.default_rng(0)
    masses = random.uniform(2000, 9000, 4)
    x = random.normal(size=(4, 3))
    # charge in proportion to mass
    model = jm.Model(masses, 1e-4 * masses, lambda x, _: 0.0 * x.sum())
    np.testing.assert_allclose(
        jm.rotational_g(model, x), 1e-4 * 1836.15267343 * np.eye(3), atol=1e-12
    )


def test_the_magnetizability_is_daltons_and_leaves_out_the_spin():
    found = jm.magnetizability(jm.HartreeFock("N H H H", "sto-3g"), AMMONIA)
    np.testing.assert_allclose(found, np.diag([-3.2237417, -3.2502156, -3.2502155]), atol=2e-5)
    atom = jm.magnetizability(jm.HartreeFock("H", "cc-pVTZ", spin_projection=-0.5), [[0, 0, 0]])
    np.testing.assert_allclose(atom, -0.5 * np.eye(3), atol=5e-3)  # <r^2> / 6


@pytest.mark.filterwarnings("ignore:the electronic state")
def test_a_pi_state_has_no_g_tensor():
    with pytest.raises(ValueError, match=r"degenerate"):
        jm.rotational_g(
            jm.HartreeFock("O H", "sto-3g", spin_projection=-0.5), [[0, 0, 0], [0.9, 0.3, 1.6]]
        )
