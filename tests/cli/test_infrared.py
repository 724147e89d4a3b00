import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxmag as jm
from jaxmag.analysis import thermal
from jaxmag.cli import app, options
from tests.support import DATA, HEH, approx, finish, python

# The same shapes as the example in docs/spectra.md, whose compilations these runs share.
STEPS = "--propagator EXP --scheme VV --dt-per-step 0.1fs --duration 0.48ps"
SMALL = f"--samples 16 {STEPS}"


@pytest.fixture
def infrared(monkeypatch, tmp_path, unoptimized):
    """The command in this process, on the paper's HeH+ unless a file is named."""
    monkeypatch.chdir(tmp_path)
    real = options.tabulated_model
    monkeypatch.setattr(
        options, "tabulated_model", lambda path, *rest: real(path, *rest) if path.suffix else HEH
    )
    return lambda line: CliRunner().invoke(app, ["infrared", *line.split()], catch_exceptions=False)


def table_of(folder, fields):
    """The columns, each of shape (fields, points)."""
    return np.loadtxt(folder / "infrared.csv", delimiter=",", skiprows=1).T.reshape(11, fields, -1)


def test_the_table_holds_the_bands_in_km_per_mol(infrared, monkeypatch, tmp_path, drawn):
    sampled = []
    monkeypatch.setattr(thermal, "_BLOCK", 16)
    monkeypatch.setattr(
        thermal,
        "ensemble",
        lambda *x, **more: sampled.append(jm.ensemble(*x, **more)) or sampled[-1],
    )
    result = infrared(f"--fields 0,235052T --samples 63 {STEPS} --wavenumbers 0 4000")
    assert result.exit_code == 0 and "Warning" not in result.output
    field, runs, wavenumbers, whole, error, *parts = table_of(tmp_path / "results/infrared", 2)
    assert field[:, 0] == approx([0.0, 1.0], rel=1e-5) and (runs == 63).all()
    np.testing.assert_allclose(sum(parts[::2]), whole, rtol=2e-5)
    assert not parts[4].any()  # nothing moves along the field

    lines = jm.infrared_lines(HEH, HEH.geometry, field=0.0)
    stretch = wavenumbers[0] > 2000.0
    band, noise = (
        np.trapezoid(column[:, stretch], wavenumbers[0, stretch]) for column in (whole, error)
    )
    # A harmonic run's share of the band is its energy of vibration over kT, so these very starts
    # give the area.
    for area, starts in zip(band, (sampled[0::2], sampled[1::2]), strict=True):
        x, p = (
            np.concatenate([getattr(one, name) for one in starts])[:63]
            for name in ("positions", "momenta")
        )
        bonds = x[:, 1] - x[:, 0]
        lengths = np.linalg.norm(bonds, axis=1)
        mass = 1.0 / (1.0 / HEH.masses).sum()
        bond = HEH.geometry[1, 0]
        velocities = p[:, 1] / HEH.masses[1] - p[:, 0] / HEH.masses[0]
        turning = 0.5 * mass * (np.cross(bonds, velocities)[:, 2] / bond) ** 2
        heights = HEH.profile(lengths)["E"] - HEH.profile([bond])["E"]
        energies = 0.5 * mass * (velocities**2).sum(axis=1) + heights - turning
        assert area == approx(
            lines.intensities[-1] * energies.mean() / (300.0 * jm.units.kelvin), rel=0.04
        )
    # 1 / sqrt(63), for an exponential distribution
    assert (0.1 * band < noise).all() and (noise < 0.2 * band).all()
    assert (whole * wavenumbers)[0, stretch].sum() / whole[0, stretch].sum() == approx(
        lines.wavenumbers[-1], abs=80.0
    )

    ax = drawn[0].axes[0]
    assert ax.get_xlim() == approx((0.0, 235052.0))
    np.testing.assert_allclose(
        ax.collections[0].get_array().T, whole[:, wavenumbers[0] <= 4000.0], rtol=1e-5
    )
    assert "field (T)" in result.output and "B0" not in result.output
    assert (tmp_path / "results/infrared/infrared.provenance.json").exists()


def test_an_interruption_writes_the_average_so_far(infrared, monkeypatch, tmp_path):
    calls = []
    real = thermal.simulate

    def simulate(*arguments, **settings):
        if len(calls) == 1:
            raise KeyboardInterrupt
        calls.append(None)
        return real(*arguments, **settings)

    monkeypatch.setattr(thermal, "simulate", simulate)
    assert infrared(f"--fields 1,0 {SMALL} --out part").exit_code == 130
    _, runs, _, whole, *_ = table_of(tmp_path / "part", 2)
    assert (
        runs[:, 0].tolist() == [16, 0] and np.isfinite(whole[0]).all() and np.isnan(whole[1]).all()
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--fields 1,1", "twice"),
        ("--polarization left", "--polarization"),
        ("--temperature 0", "above 0 K"),
        ("--fields 1 --wavenumbers 4000 3000", "rising range"),
        ("--window box", "window must be"),
        ("--fields 1 --duration 3fs", "too short"),
        (f"{DATA}/version_1_surface.json", "another field strength|no dipoles"),
    ],
)
def test_mistakes_are_refused_before_any_run(infrared, tmp_path, line, cause):
    with pytest.raises(ValueError, match=cause):
        infrared(line)
    assert not list(tmp_path.iterdir())


@given(seed=st.integers(0, 2**32 - 1), cuts=st.lists(st.integers(0, 20), max_size=5))
def test_blocks_merge_into_the_plain_mean_and_variance(seed, cuts):
    values = 1e6 + np.random.default_rng(seed).normal(size=(20, 4, 3))
    moments = thermal.Moments()
    for block in np.split(values, sorted(cuts)):
        moments.add(block)
    np.testing.assert_allclose(moments.mean, values.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(
        moments.standard_error, values.std(axis=0, ddof=1) / np.sqrt(20), rtol=1e-8
    )


def test_failed_runs_are_counted_and_left_out(infrared, monkeypatch, tmp_path):
    def with_two_hot_starts(*arguments, **settings):
        starts = jm.ensemble(*arguments, **settings)
        return jm.State(
            starts.positions,
            np.asarray(starts.momenta) * np.array([300] * 2 + [1] * 14)[:, None, None],
        )

    monkeypatch.setattr(thermal, "ensemble", with_two_hot_starts)
    result = infrared(f"--fields 1 {SMALL} --out hot")
    _, runs, _, whole, *_ = table_of(tmp_path / "hot", 1)
    assert (
        "failed runs are left out" in result.output
        and (runs == 14).all()
        and np.isfinite(whole).all()
    )


@pytest.mark.slow
def test_water_needs_no_file_and_its_area_is_the_sum_rule(tmp_path):
    arguments = [
        "infrared",
        "--fields",
        "0",
        "--samples",
        256,
        "--duration",
        "0.3ps",
        "--out",
        tmp_path,
    ]
    finish(python("from jaxmag.cli import main; main()", *arguments))
    _, _, wavenumbers, whole, error, *_ = table_of(tmp_path, 1)[:, 0]
    water = jm.load_surface("water")
    expected = jm.infrared_lines(water, water.geometry, field=0.0).intensities.sum()
    assert np.trapezoid(whole, wavenumbers) == approx(expected, rel=0.15)
    assert np.trapezoid(error, wavenumbers) < 0.2 * expected


@pytest.mark.slow
def test_a_seed_means_the_same_on_any_number_of_cores(tmp_path):
    for count in ("1", "2"):
        line = f"infrared HeH+ --fields 0.1 --samples 66 --duration 0.1ps --out {tmp_path / count}"
        finish(
            python("from jaxmag.cli import main; main()", *line.split(), JAX_NUM_CPU_DEVICES=count)
        )
    one, two = (table_of(tmp_path / count, 1)[3] for count in ("1", "2"))
    np.testing.assert_allclose(one, two, rtol=1e-5, atol=1e-6 * one.max())


def test_frames_leave_room_for_the_overtone_of_the_bond_that_the_field_has_squeezed(unoptimized):
    nyquist = (
        np.pi
        / thermal.frame_interval(jm.load_surface("HeH+"), jnp.array([[0.0, 0.0, 1.0]]))
        / jm.units.inverse_cm
    )
    assert nyquist > 1.1 * 7577


def test_the_circular_difference_is_first_order_in_the_field(infrared, tmp_path):
    """Each start is also run as its mirror image, and all fields share their random numbers."""
    result = infrared(f"--fields 0,0.01,0.02 {SMALL} --polarization difference --width 60")
    columns = np.loadtxt(
        tmp_path / "results/infrared/infrared.csv", delimiter=",", skiprows=1
    ).T.reshape(13, 3, -1)
    whole = columns[3]
    difference = columns[11]
    assert result.exit_code == 0 and np.abs(difference[0]).max() < 1e-9 * whole[0].max()
    np.testing.assert_allclose(difference, columns[5] - columns[7], atol=1e-5 * whole.max())
    assert np.abs(difference[2] - 2 * difference[1]).max() < 0.05 * np.abs(difference[2]).max()
    assert np.abs(whole[2] - whole[0]).max() < 0.02 * whole.max()
