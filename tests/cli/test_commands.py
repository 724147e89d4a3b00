import csv
import signal
import sys
import time

import ase.io
import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag import cli
from jaxmag.cli import options
from tests.support import DATA, approx, assert_identical, finish, python

TABLE = DATA / "heh_plus_B0.1.csv"
MAIN = "from jaxmag.cli import main; main()"


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run a command line in this process, and return its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0.5 0.2 0.45\n")
    (tmp_path / "heh.csv").write_bytes(TABLE.read_bytes())
    jax.devices()  # with JAX running, the command cannot change the number of devices

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxmag", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_main_job(tmp_path):
    printed = finish(python(MAIN, "sweep", "--out", tmp_path))
    rows = list(csv.DictReader((tmp_path / "energy_errors.csv").read_text().splitlines()))
    assert len(rows) == 33 and printed.count("diverged") == 1
    found = {(row["propagator"], round(float(row["field_B0"]), 4)): row for row in rows}
    assert float(found["EXP", 10]["energy_error_hartree"]) == approx(6.45e-8, rel=0.05)
    assert float(found["TAJ", 1000]["energy_error_hartree"]) == approx(3.69e-7, rel=0.05)
    assert found["ACM", 1000]["status"] == "diverged"
    assert (tmp_path / "energy_errors.png").read_bytes().startswith(b"\x89PNG")


def test_tune_then_sweep(command, tmp_path, unoptimized):
    code, printed = command("tune --field 10 --propagator acm --starts 4 --guesses 2 --iterations 2 --out =$s$.json")
    assert code == 0 and "unseen starts" in printed and (tmp_path / "=$s$.png").exists()
    assert command("sweep --fields 10 --scheme =$s$.json --duration 24fs --seed 1")[0] == 0
    (row,) = csv.DictReader((tmp_path / "results/sweep/energy_errors.csv").read_text().splitlines())
    assert (row["propagator"], row["scheme"], row["status"]) == ("ACM", "'=$s$.json", "ok")


def test_run_a_table_then_its_spectrum(command):
    assert command("run heh.csv --field 10 --steps 24000 --save-every 24 --temperature 30K --out a.h5md")[0] == 0
    code, printed = command("spectrum a.h5md --atoms He --threshold 1e-4")
    peaks = [float(line.split()[0]) for line in printed.splitlines()[3:-1]]
    modes = jm.normal_modes(jm.heh_plus(), jm.heh_plus().geometry, field=10.0).wavenumbers
    assert code == 0 and min(abs(peak - modes[-1]) for peak in peaks) < 60 and "Nyquist limit 6949" in printed


def test_hartree_fock_run_resume_and_surface(command, tmp_path, unoptimized):
    line = "run h2.xyz --basis sto-3g --field 23505T --dt 0.1fs --temperature 500 --seed 1"
    assert command(f"{line} --steps 200 --out whole.extxyz")[0] == 0
    assert command(f"{line} --steps 77 --out parts.extxyz")[0] == 0
    assert command(f"{line} --steps 200 --out parts.extxyz --resume")[0] == 0
    assert (tmp_path / "parts.extxyz").read_text() == (tmp_path / "whole.extxyz").read_text()
    assert_identical(jm.load("parts.extxyz.h5md"), direct := jm.load("whole.extxyz.h5md"))
    assert np.std([atoms.get_total_energy() for atoms in ase.io.read("whole.extxyz", ":")]) < 1e-3

    assert command("tabulate H H --basis sto-3g --field 0.1 --bond-lengths 1:2:16 --angles 3 --out h2.json")[0] == 0
    start = jm.State(direct.positions[0], direct.momenta[0])
    splined = jm.simulate(jm.load_surface("h2.json"), start, field=direct.field, dt=0.1 * jm.units.fs, steps=200)
    np.testing.assert_allclose(splined.positions, direct.positions, atol=1e-5)
    code, printed = command("run h2.json --field 0.2 --steps 2 --out b.h5md")
    assert code == 1 and "--any-field" in printed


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
        ("tune --field 1000 --propagator ACM --starts 4 --guesses 2", "every trial"),
        ("run missing.xyz --basis sto-3g --field 1 --steps 1 --out a.h5", "missing.xyz: No such file"),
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
    assert options.field_vector(text) == approx(expected)


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_resume_after_ctrl_c_kill_and_a_full_disk(tmp_path):
    options = "--field 10 --steps 4800000 --save-every 160 --temperature 300 --propagator ACM"
    line = ["run", TABLE, *options.split()]
    finish(python(MAIN, *line, "--out", tmp_path / "whole.h5md"))
    path = tmp_path / "parts.h5md"
    resume = [*line, "--out", path, "--resume"]

    full = python("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2); " + MAIN, *resume)
    errors = full.communicate()[1]
    assert full.returncode == 1 and "--resume" in errors and "Traceback" not in errors
    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = len(jm.load(path).times)
        process = python("import signal; signal.signal(signal.SIGINT, signal.default_int_handler); " + MAIN, *resume)
        changed, deadline = path.stat().st_mtime_ns, time.monotonic() + 120
        while path.stat().st_mtime_ns == changed and time.monotonic() < deadline:
            time.sleep(0.002)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1] and process.returncode == code
        assert before <= len(jm.load(path).times) < 30_001
    finish(python(MAIN, *resume))
    assert_identical(jm.load(path), jm.load(tmp_path / "whole.h5md"))
