"""Against a line-by-line loop over the paper's algorithms, in separate code."""

import csv

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxmag as jm
from tests.support import DATA, DT, END_STATES, HEH, START, approx, w_matrix

ROWS = list(csv.DictReader((DATA / "heh_plus_energy_errors.csv").read_text().splitlines()))


def end_case(case):
    """By default, every propagator and every scheme, but not every pair of them."""
    name = f"{case['propagator']}-{case['scheme']}"
    usual = case["scheme"] == "VV" or name in ("ACM-OM", "ExactKick-RK4")
    return pytest.param(case, id=f"{name}-{case['field']}", marks=() if usual else pytest.mark.slow)


@pytest.mark.parametrize("case", [end_case(case) for case in END_STATES["runs"]])
def test_end_states(case, strict, unoptimized):
    propagator = getattr(jm, case["propagator"])(getattr(jm.schemes, case["scheme"]))
    settings = {key: case[key] for key in ("field", "dt", "steps")}
    run = jm.simulate(HEH, START, propagator=propagator, save_every=case["steps"], **settings)
    np.testing.assert_allclose(run.positions[-1], case["positions"], rtol=0, atol=1e-7)
    np.testing.assert_allclose(run.momenta[-1], case["momenta"], rtol=0, atol=1e-5)


def row_case(row):
    """By default, one row of each kind."""
    name = f"{row['propagator']}-{row['scheme']}-{row['degree']}"
    usual = name in ("ACM-VV-exact", "EXP-VV-exact", "EXP-VV-2", "ExactKick-S10-exact")
    return pytest.param(row, id=name, marks=() if usual else pytest.mark.slow)


@pytest.mark.parametrize("row", [row_case(row) for row in ROWS])
def test_energy_errors_over_24_ps(row):
    scheme = getattr(jm.schemes, row["scheme"])
    propagator = getattr(jm, row["propagator"])(
        scheme, *([] if row["degree"] == "exact" else [int(row["degree"])])
    )
    stages = scheme.stages
    settings = {
        "dt": stages * DT,
        "steps": 240_000 // stages,
        "save_every": 24 // stages,
        "propagator": propagator,
    }
    for field in (0.01, 1, 10, 100, 1000):
        run = jm.simulate(HEH, START, field=field, throw=False, **settings)
        if (expected := row[f"B={field}"]) == "diverged":
            assert run.status == jm.Status.DIVERGED
            assert np.isnan(run.energy_error)
        else:
            assert run.energy_error == approx(float(expected), rel=0.05)


@pytest.mark.parametrize("steps", [50, pytest.param(24_000, marks=pytest.mark.slow)])
def test_s10_at_1000_b0_against_a_loop_over_scipy(steps):
    """Here a kick turns by up to 12 radians.

    The loop is the source of this case's entry in the table.
    """
    field = np.array([0.0, 0.0, 1000.0])
    scheme = jm.schemes.S10
    masses = np.repeat(np.asarray(HEH.masses), 3)
    evaluate = jax.jit(
        lambda x: (lambda e: (e.forces.ravel(), e.curvature))(HEH.evaluate(x.reshape(2, 3), field))
    )
    x = np.ravel(START.positions)
    p = np.ravel(START.momenta)
    bare = w_matrix(HEH, None, field)
    for _ in range(steps):
        for a, b in zip(scheme.a, [*scheme.b, 0.0], strict=True):
            forces, curvature = map(np.asarray, evaluate(x))
            kick = expm(
                a
                * 10
                * DT
                * np.block([[curvature / masses + bare, forces[:, None]], [np.zeros(7)]])
            )
            p = kick[:6] @ np.append(p, 1.0)
            x = x + b * 10 * DT * p / masses
    run = jm.simulate(
        HEH, START, field=field, dt=10 * DT, steps=steps, propagator=jm.ExactKick(scheme)
    )
    np.testing.assert_allclose(run.momenta[-1].ravel(), p, rtol=0, atol=1e-11 * steps)
