import jax
import numpy as np
import pytest

import jaxmag as jm

BOND = np.array([[0.0, 0.0, 0.0], [1.4, 0.0, 0.0]])


def test_a_model_reads_back_what_it_was_given():
    model = jm.HartreeFock(["3he", "D"], "CC-PVDZ", charge=1, spin_projection=-1, uncontracted=True)
    assert (model.symbols, model.basis, model.uncontracted) == (("He", "H"), "cc-pVDZ", True)
    assert (model.charge, model.spin_projection, model.charges.tolist()) == (1, -1, [2.0, 1.0])
    np.testing.assert_allclose(model.masses / jm.units.amu, [3.016029, 2.014102], atol=1e-6)
    assert jm.HartreeFock(["H", "H"], "STO-3G", masses=[5, 7]).masses.tolist() == [5.0, 7.0]
    assert not model.differentiable_forces


@pytest.mark.parametrize(
    ("symbols", "basis", "options", "message"),
    [
        ("Hee", "STO-3G", {}, "unknown element 'Hee'. Did you mean 'He'"),
        ("He", "cc-pvzd", {}, "unknown basis 'cc-pvzd'. Did you mean .*'cc-pVDZ'"),
        ("He", "cc-pVDZ-RIFIT", {}, "auxiliary"),
        ("Xe", "cc-pVDZ", {}, "no functions for Xe"),
        ("I H", "def2-SVP", {}, "effective core potential for I"),
        ("Ne", "cc-pVQZ", {}, "g shells on Ne"),
        (
            "C C H H H H H H",
            "cc-pVTZ",
            {},
            "144 functions .* size limit of 120 .* density_fitting=True",
        ),
        (
            "C " * 11,
            "cc-pVTZ",
            {"density_fitting": True},
            "330 functions .* size limit of 300 .* smaller basis",
        ),
        ("H H", "STO-3G", {"density_fitting": "cc-pVDZ"}, "not made for density fitting"),
        ("O", "PAW-L1", {}, "cannot describe the 1s core of O"),
        ("Li H", "PAW-L2", {}, "cannot describe the 1s core of Li"),
        ("Au H", "ANO-RCC-MB", {}, "cannot describe the 1s core of Au"),
        ("O H H", {"O": "STO-3G"}, {}, "no entry for H"),
        ("H H", {"Hh": "STO-3G"}, {}, "must be element symbols"),
        ("O H", "STO-3G", {}, "charge 0 and spin_projection 0 do not fit: with 9 electrons"),
        ("H H", "STO-3G", {"spin_projection": 0.5}, "do not fit"),
        ("H H", "STO-3G", {"spin_projection": -2}, "do not fit"),
        ("H H", "STO-3G", {"charge": 0.5}, "whole number"),
        ("H H", "STO-3G", {"charge": 2}, "no electrons"),
        ("He", "STO-3G", {"spin_projection": 1}, "room for 1"),
        ("H H", "STO-3G", {"masses": [1.0]}, r"masses must have shape \(2,\)"),
        ("H H", "STO-3G", {"masses": [1.0, -1.0]}, "positive"),
        ("H H", "STO-3G", {"max_iterations": 0}, "at least 1"),
    ],
)
def test_a_bad_molecule_is_refused_by_name(symbols, basis, options, message):
    with pytest.raises(ValueError, match=message):
        jm.HartreeFock(symbols, basis, **options)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (np.zeros((2, 3)), "atoms H1 and H2 are on top"),
        (BOND * np.nan, "finite"),
        (BOND[:1], "shape"),
    ],
)
def test_bad_positions_are_refused(positions, message):
    with pytest.raises(ValueError, match=message):
        jm.HartreeFock(["H", "H"], "cc-pVDZ").evaluate(positions, 0.1)


def test_a_molecule_too_large_for_the_machine_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr("jaxmag.models.ab_initio.interface.host_memory", lambda: 10**9)
    with pytest.raises(
        ValueError, match=r"needs about 2\.\d GB .* has 1\.0 GB.*density_fitting=True"
    ):
        jm.HartreeFock("C C C C" + " H" * 10, "cc-pVDZ")


def test_an_unconverged_scf_is_an_error():
    with pytest.raises(ValueError, match="did not converge within max_iterations=1"):
        jm.HartreeFock(["H", "H"], "cc-pVDZ", max_iterations=1).evaluate(BOND, 0.1)


def test_a_warm_start_needs_the_memory_of_this_state():
    model = jm.HartreeFock(["H", "H"], "cc-pVDZ")
    with pytest.raises(ValueError, match="`previous` must be"):
        model.evaluate_from(BOND, 0.1, jm.Evaluation(0.0, BOND))
    result = model.evaluate(BOND, 0.1)
    emptied = jm.Evaluation(result.energy, result.forces, memory=0.0 * result.memory)
    with pytest.raises(ValueError, match="near the state of `previous`"):
        model.evaluate_from(BOND, 0.1, emptied)


def test_a_field_that_rounding_cannot_bear_is_refused():
    with pytest.raises(ValueError, match="too strong"):
        jm.HartreeFock(["H", "H"], "cc-pVDZ").evaluate(BOND, 1e4)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda model: jax.jacfwd(lambda x: model.evaluate(x, 0.1).forces),
        lambda model: jax.jacrev(lambda x: model.evaluate(x, 0.1).curvature),
        lambda model: jax.jacfwd(lambda x: model.evaluate(x, 0.1).dipole),
        lambda model: jax.hessian(lambda x: model.evaluate(x, 0.1).energy),
        lambda model: jax.grad(jax.jit(lambda x: model.evaluate(x, 0.1).forces[0, 0])),
        lambda model: jax.grad(lambda x: model.pseudomomentum(x, BOND, 0.1)[1]),
        lambda model: jax.grad(
            lambda x: jm.simulate(model, jm.State(x, BOND), field=0.1, dt=1, steps=1).energy_error
        ),
    ],
    ids=["forces", "curvature", "dipole", "hessian", "jit", "pseudomomentum", "run"],
)
def test_further_derivatives_are_refused(derivative):
    with pytest.raises(NotImplementedError, match="first derivatives of its energy only"):
        jax.eval_shape(derivative(jm.HartreeFock(["H", "H"], "cc-pVDZ")), BOND)
