import csv
import functools
import re
import signal
import time
from pathlib import Path

import ase.io
import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.cli import molecule, options, parse
from tests.support import (
    DATA,
    DT,
    HEH,
    SHORT,
    approx,
    assert_identical,
    finish,
    python,
    solve_with_scipy,
)

TABLE = DATA / "heh_plus_B0.1.csv"
MAIN = "from jaxmag.cli import main; main()"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
def test_main_job(tmp_path):
    printed = finish(python(MAIN, "sweep", "--out", tmp_path))
    rows = rows_of(tmp_path / "energy_errors.csv")
    assert len(rows) == 55 and "EXP: 240,000 steps of 0.1 fs" in printed
    assert [(row["propagator"], row["field_B0"]) for row in rows if row["status"] != "ok"] == [
        ("ACM", "1000.0")
    ]
    shown = [line.split() for line in printed.splitlines()[-13:-2]]
    for index, row in enumerate(rows):
        error = float(row["energy_error_hartree"])
        field = float(row["field_B0"])
        assert field == approx(10 ** (index % 11 / 2 - 2))
        assert shown[index % 11][1 + index // 11] == (
            "diverged" if np.isnan(error) else f"{error:.2e}"
        )
    found = {
        (row["propagator"], f"B={float(row['field_B0']):g}"): row["energy_error_hartree"]
        for row in rows
    }
    for reference in rows_of(DATA / "heh_plus_energy_errors.csv")[:3]:
        for field in ("B=0.01", "B=1", "B=10", "B=100", "B=1000"):
            expected = float(reference[field].replace("diverged", "nan"))
            assert float(found[reference["propagator"], field]) == approx(
                expected, rel=0.01, nan_ok=True
            )
    assert float(found["ExactKick/RK4", "B=10"]) < float(found["EXP/RK4", "B=10"]) / 10
    assert (tmp_path / "energy_errors.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("tuning", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_tune_then_sweep(command, tmp_path, unoptimized, tuning):
    if tuning:
        code, printed = command(
            "tune --field 10 --propagator acm --starts 4 --guesses 2 --iterations 2 --out =$s$.json"
        )
        assert code == 0 and (tmp_path / "=$s$.png").exists(), printed
    else:
        jm.save_propagator("=$s$.json", jm.ACM(coupling=0.02))
    assert command("sweep --fields 10 --scheme =$s$.json --duration 24fs --seed 1")[0] == 0
    (row,) = rows_of(tmp_path / "results/sweep/energy_errors.csv")
    assert (row["propagator"], row["scheme"], row["status"]) == ("ACM", "'=$s$.json", "ok")
    start = jm.thermal_state(HEH, temperature=300.0, key=jax.random.key(1))
    tuned = jm.load_propagator("=$s$.json")
    expected = jm.sweep(HEH, start, fields=[10.0], propagator=tuned, progress=True, **SHORT)
    assert float(row["energy_error_hartree"]) == approx(expected.energy_error[0], rel=1e-6)


@pytest.mark.slow
def test_run_a_table_then_its_spectrum(command):
    line = (
        "run heh.csv --field 2350.51756758kT --duration 2.4ps --save-every 24 --temperature 3K "
        "--out a.h5md"
    )
    code, printed = command(line)
    assert (
        code == 0
        and "Step: 0.1 fs, with a frame every 2.4 fs" in printed
        and "Wrote 1,001 frames" in printed
    )
    run = jm.load("a.h5md")
    model = jm.read_table(TABLE)
    assert_identical(run.positions[0], model.geometry)
    assert run.momenta[0] == pytest.approx(
        jm.thermal_state(model, temperature=3.0, key=jax.random.key(0)).momenta
    )
    exact = solve_with_scipy(
        model, jm.State(run.positions[0], run.momenta[0]), np.array([0, 0, 10.0]), 24 * DT
    )
    np.testing.assert_allclose(run.positions[1], exact[0], atol=5e-6)
    assert float(re.search(r"(\S+) +ok", printed)[1]) == approx(np.std(run.total_energy), rel=0.01)

    code, printed = command("spectrum a.h5md --atoms He --threshold 1e-4")
    peaks = np.array(re.findall(r"^ +(\d+\.\d) +\S+$", printed, re.MULTILINE), float)
    assert code == 0 and "Nyquist limit 6949" in printed
    # Rotation splits the stretch of a cold molecule about its harmonic line.
    assert peaks[peaks > 3000].mean() == approx(
        jm.normal_modes(model, model.geometry, field=10.0).wavenumbers[-1], abs=40
    )


@pytest.mark.parametrize(
    ("given", "means", "femtoseconds"),
    [
        ((None, None, None), "step", 0.1),
        (("0.3fs", None, None), "step", 0.3),
        (("0.3fs", None, None), "stage", 1.8),
        ((None, "0.3fs", None), "stage", 0.3),
        ((None, None, "300as"), "step", 1.8),
    ],
)
def test_spellings_of_the_step(given, means, femtoseconds):
    assert options.time_step(6, *given, dt_means=means) == approx(femtoseconds * 41.341373335)


def known_plan(model, start, *, fields, duration, tolerance, budget, progress):
    """In place of the pilots, whose compilation is the slow part."""
    assert (fields, budget) == ([[0.0, 0.0, 10.0]], None)
    return jm.Plan(
        jm.EXP(), duration / 120_000, 120_000, tolerance / 2, tolerance, duration, duration, 1
    )


@pytest.mark.parametrize(
    "recommend", [known_plan, pytest.param(jm.recommend, marks=pytest.mark.slow)]
)
def test_a_tolerance_is_met_and_its_plan_is_kept(command, monkeypatch, unoptimized, recommend):
    monkeypatch.setattr(jm, "recommend", recommend)
    line = (
        "run heh.csv --field 10 --duration 6fs --temperature 300 --save-every 7 --out a.h5md "
        "--resume --tolerance"
    )
    with monkeypatch.context() as patch:
        patch.setattr(jm, "simulate_to_file", functools.partial(interrupted, jm.simulate_to_file))
        assert command(f"{line} 1e-6")[0] == 130
    monkeypatch.setattr(jm, "recommend", None)
    code, printed = command(f"{line} 1e-6")
    run = jm.load("a.h5md")
    settings = jm.load_settings("a.h5md")
    assert code == 0 and f"Step: {settings['dt'] / jm.units.fs:.6g} fs" in printed
    assert (
        run.times[-1] == approx(6 * jm.units.fs) and settings["notes"]["plan"]["tolerance"] == 1e-6
    )
    start = jm.State(run.positions[0], run.momenta[0])
    exact = solve_with_scipy(jm.read_table(TABLE), start, np.array([0, 0, 10.0]), 6 * jm.units.fs)
    assert np.linalg.norm(run.positions[-1] - exact[0], axis=1).max() < 1e-6
    code, printed = command(f"{line} 1e-7")
    assert code == 1 and "its plan is for --duration 6fs --tolerance 1e-06" in printed


def interrupted(simulate_to_file, *arguments, **settings):
    half = settings["steps"] // (2 * settings["save_every"]) * settings["save_every"]
    simulate_to_file(*arguments, **settings | {"steps": half})
    raise KeyboardInterrupt


@pytest.mark.slow
def test_hartree_fock_run_resume_and_surface(command, tmp_path, unoptimized):
    line = "run h2.xyz --basis sto-3g --field 23505T --dt 0.1fs --temperature 500 --seed 1"
    assert command(f"{line} --steps 60 --out whole.extxyz")[0] == 0
    assert command(f"{line} --steps 27 --out parts.extxyz")[0] == 0
    assert command(f"{line} --steps 60 --out parts.extxyz --resume")[0] == 0
    assert (tmp_path / "parts.extxyz").read_text() == (tmp_path / "whole.extxyz").read_text()
    direct = jm.load("whole.extxyz.h5md")
    assert_identical(jm.load("parts.extxyz.h5md"), direct)
    frames = ase.io.read("whole.extxyz", ":")
    np.testing.assert_allclose(frames[0].positions, [[0, 0, 0], [0.5, 0.2, 0.45]], atol=1e-8)
    assert frames[-1].info["time_fs"] == approx(6.0) and frames[0].info["field_au"] == approx(
        [0, 0, 0.1], abs=1e-6
    )
    assert (
        np.std([atoms.get_total_energy() for atoms in frames])
        < 0.01 * np.std(direct.potential_energy) / jm.units.eV
    )

    assert (
        command(
            "tabulate H H --basis sto-3g --field 0.1 --bond-lengths 1:2:16 --angles 3 --out h2.json"
        )[0]
        == 0
    )
    start = jm.State(direct.positions[0], direct.momenta[0])
    splined = jm.simulate(jm.load_surface("h2.json"), start, field=direct.field, dt=DT, steps=60)
    np.testing.assert_allclose(splined.positions, direct.positions, atol=1e-5)
    code, printed = command("run h2.json --field 0.2 --steps 2 --out b.h5md")
    assert code == 1 and "--any-field" in printed


@pytest.mark.parametrize(
    ("name", "given", "method", "expected"),
    [
        (
            "H2O",
            {"auxiliary_basis": "x"},
            "hf",
            {"charge": 0, "spin_projection": 0, "density_fitting": "x"},
        ),
        (
            "O2",
            {"method": "MP2", "cartesian": True},
            "mp2",
            {"charge": 0, "spin_projection": -1, "cartesian": True},
        ),
        ("O2", {"spin_projection": 0.0}, "hf", {"charge": 0, "spin_projection": 0}),
        ("O2", {"charge": 1, "multiplicity": 2}, "hf", {"charge": 1, "spin_projection": -0.5}),
        ("OH", {"charge": -1, "unrestricted": True}, "hf", {"charge": -1, "unrestricted": True}),
        ("HeH+", {"method": "fci", "root": 1}, "fci", {"charge": 1, "multiplicity": 1, "root": 1}),
        (
            "H2",
            {"method": "fci", "spin_projection": -1.0},
            "fci",
            {"charge": 0, "multiplicity": 3, "spin_projection": -1},
        ),
    ],
)
def test_the_options_and_the_molecule_choose_the_state(monkeypatch, name, given, method, expected):
    asked = []
    monkeypatch.setitem(
        molecule.METHODS,
        method,
        lambda _, basis, **settings: asked.append((basis, settings)) or jm.heh_plus(),
    )
    molecule.Electrons("H=6-31G(d,p),O=sto-3g", **given).read(Path(name))
    assert asked == [({"H": "6-31G(d,p)", "O": "sto-3g"}, expected)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sweep --fields 1,x", "--fields takes a number"),
        ("sweep --fields 0:1:5:log", "positive ends"),
        ("sweep --duration 24", "unit of time"),
        ("sweep --duration 0.01fs", "too short"),
        ("sweep --propagators EXP,Euler", "unknown propagator 'Euler'"),
        ("sweep --scheme heh.csv", "heh.csv, line 1: not valid JSON"),
        ("sweep --out heh.csv", "heh.csv: File exists"),
        ("sweep --duration 1e9ps", "too large for memory"),
        pytest.param(
            "tune --field 1000 --propagator ACM --starts 4 --guesses 2",
            "every trial",
            marks=pytest.mark.slow,
        ),
        (
            "run missing.xyz --basis sto-3g --field 1 --steps 1 --out a.h5",
            "missing.xyz: No such file",
        ),
        ("run h2.xyz --field 1 --steps 1 --out a.h5", "needs a basis"),
        ("run h2.xyz --basis sto-3h --field 1 --steps 1 --out a.h5", "STO-3G"),
        ("run h2.xyz --basis sto-3g --field 1 --steps 1 --out h2.xyz --overwrite", "input file"),
        ("run heh.csv --field 0,1 --steps 1 --out a.h5", "three components"),
        ("run heh.csv --field 1,0,1 --steps 1 --out a.h5", "tilted"),
        ("run heh.csv --field 1 --steps 1 --out a.txt", "must end in"),
        ("run heh.csv --field 1 --steps 1 --out h2.xyz", "already exists"),
        ("run heh.csv --field 1 --steps 1 --out a.h5 --charge 0", "sum rule"),
        ("run heh.csv --field 1 --steps 1 --out a.h5 --thermostat 1fs", "needs --temperature"),
        ("run heh.csv --field 1 --steps 1 --out a.h5 --unit bohr", "does not apply"),
        ("run heh.csv --field 1 --out a.h5", "as --duration"),
        (
            "run heh.csv --field 1 --steps 1 --out a.h5 --dt 1fs --dt-per-stage 1fs",
            "both set the step",
        ),
        ("run heh.csv --field 1 --steps 1 --out a.h5 --tolerance 1e-3", "--steps does not apply"),
        ("run heh.csv --field 1 --steps 1 --out a.h5 --budget 100", "without --tolerance"),
        ("run heh.csv --field 1 --duration 1ps --tolerance 1e-3 --out h2.xyz", "already exists"),
        ("run heh.csv --field 1 --steps 1 --out a.h5 --cartesian", "--cartesian does not apply"),
        ("run NH3 --field 1 --steps 1 --out a.h5", "needs a basis"),
        (
            "run H2 --basis sto-3g --method ccsd --field 1 --steps 1 --out a.h5",
            "choose from hf, mp2, fci",
        ),
        ("run H2 --basis sto-3g --root 1 --field 1 --steps 1 --out a.h5", "--root does not apply"),
        (
            "run H2 --basis sto-3g --multiplicity 3 --spin 0 --field 1 --steps 1 --out a.h5",
            "one determinant",
        ),
        ("run H2 --basis H=a,H=b --field 1 --steps 1 --out a.h5", "one set for each element"),
        ("sweep --tolerance 1e-3 --scheme RK4", "--scheme does not apply"),
        ("spectrum h2.xyz", "not a run"),
        ("tabulate O H H --basis sto-3g --field 1 --out a.json", "only a diatomic"),
    ],
)
def test_mistakes(command, line, cause):
    code, printed = command(line)
    assert code == 1 and cause in printed


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1", [0, 0, 0.1]),
        ("235051.756758 t", [0, 0, 1]),
        ("0,235051.756758,0T", [0, 1, 0]),
        ("1 -2 3d0", [1, -2, 3]),
        ("[1, 2, 3]", [1, 2, 3]),
    ],
)
def test_fields_with_units(text, expected):
    assert parse.field_vector(text) == approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_resume_after_ctrl_c_kill_and_a_full_disk(tmp_path):
    options = "--field 10 --steps 4800000 --save-every 160 --temperature 300 --propagator ACM"
    line = ["run", TABLE, *options.split()]
    finish(python(MAIN, *line, "--out", tmp_path / "whole.h5md"))
    path = tmp_path / "parts.h5md"
    resume = [*line, "--out", path, "--resume"]

    full = python(
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2); " + MAIN,
        *resume,
    )
    errors = full.communicate()[1]
    assert full.returncode == 1 and "--resume" in errors and "Traceback" not in errors
    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = len(jm.load(path).times)
        process = python(
            "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); " + MAIN,
            *resume,
        )
        changed = path.stat().st_mtime_ns
        deadline = time.monotonic() + 120
        while path.stat().st_mtime_ns == changed and time.monotonic() < deadline:
            time.sleep(0.002)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1] and process.returncode == code
        assert before <= len(jm.load(path).times) < 30_001
    finish(python(MAIN, *resume))
    assert_identical(jm.load(path), jm.load(tmp_path / "whole.h5md"))


def test_a_name_is_a_shipped_surface_and_brings_its_fields():
    water = options.tabulated_model(Path("WATER"), None, None, False)
    assert water.symbols == ("O", "H", "H") and options.own_fields(water) == approx(
        np.linspace(0.0, 0.2, 11)
    )
    assert not molecule.is_geometry(Path("H2O")) and molecule.is_geometry(Path("NH3"))
    assert options.own_fields(jm.load_surface(DATA / "e07a9e0/spatial_surface.json")) == approx(
        [0.1]
    )
