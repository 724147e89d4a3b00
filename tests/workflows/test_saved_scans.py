"""`mode_scan` saves each field, and resumes only the same work."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmag as jm
from jaxmag.harmonic import scan
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("unoptimized")

MASS = 2000.0
FORCE_CONSTANT = 0.2
ORIGIN = [[0.0, 0.0, 0.0]]
FIELDS = [0.5, 1.0, 2.0]


def _well(positions, field):
    return 0.5 * FORCE_CONSTANT * (positions**2).sum()


def _stiffer_well(positions, field):
    return 1.01 * _well(positions, field)


def trap(charge=1.0, potential=_well):
    return jm.Model([MASS], [charge], potential)


def fock_darwin_lines(fields):
    """The exact wavenumbers of a unit charge in an isotropic well, shape (fields, 3)."""
    larmor = np.array(fields) / (2 * MASS)
    axial = np.full_like(larmor, np.sqrt(FORCE_CONSTANT / MASS))
    radial = np.hypot(axial, larmor)
    return np.column_stack([radial - larmor, axial, radial + larmor]) / jm.units.inverse_cm


def test_an_interrupted_scan_resumes_without_repeating_a_field(tmp_path, monkeypatch):
    path = tmp_path / "new folder" / "scan.json"
    small_oscillations = scan.small_oscillations
    analysed = []

    def interrupted_once(model, point, *others):
        analysed.append(point.field[2])
        if len(analysed) == 3:
            raise KeyboardInterrupt
        return small_oscillations(model, point, *others)

    monkeypatch.setattr(scan, "small_oscillations", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        jm.mode_scan(trap(), ORIGIN, fields=FIELDS, path=path, resume=True)
    saved = json.loads(path.read_text())
    assert saved["version"] == 1 and len(saved["results"]) == 2

    resumed = jm.mode_scan(trap(), ORIGIN, fields=FIELDS, path=path, resume=True)
    assert analysed == [0.5, 1.0, 2.0, 2.0]
    assert_allclose(resumed.wavenumbers, fock_darwin_lines(FIELDS), rtol=1e-10)

    reopened = jm.mode_scan(trap(), ORIGIN, fields=FIELDS, path=path, resume=True)
    assert len(analysed) == 4
    assert_allclose(reopened.polarized, resumed.polarized, atol=1e-12)


def test_a_saved_scan_is_kept_from_other_work(tmp_path):
    path = tmp_path / "scan.json"
    jm.mode_scan(trap(), ORIGIN, fields=FIELDS[:2], path=path)
    saved = path.read_bytes()
    with pytest.raises(FileExistsError, match="resume it"):
        jm.mode_scan(trap(), ORIGIN, fields=FIELDS, path=path)
    with pytest.raises(ValueError, match="differs in the fields"):
        jm.mode_scan(trap(), ORIGIN, fields=FIELDS[::-1], path=path, resume=True)
    # These have the same minimum as the saved model, with the same energy.
    for other in (trap(charge=2.0), trap(potential=_stiffer_well)):
        with pytest.raises(ValueError, match="cannot be resumed"):
            jm.mode_scan(other, ORIGIN, fields=FIELDS, path=path, resume=True)
    assert path.read_bytes() == saved

    jm.mode_scan(trap(), ORIGIN, fields=[2.0], path=path, overwrite=True)
    assert len(json.loads(path.read_text())["results"]) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resume": True}, "needs the path"),
        ({"path": "scan.json", "resume": True, "overwrite": True}, "only one"),
        ({"path": "scan.csv"}, "ends in .json"),
    ],
)
def test_saving_that_cannot_work_is_refused(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        jm.mode_scan(trap(), ORIGIN, fields=FIELDS, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_python_resumes_the_record_of_a_released_command(tmp_path):
    released = ROOT / "tests/data/45fd1b1"
    path = shutil.copy(released / "modes.json", tmp_path)
    table = np.genfromtxt(released / "modes.csv", delimiter=",", names=True)
    water = jm.load_surface("water")
    lines = jm.mode_scan(water, fields=[0, 0.05, 0.1], orientation="fixed", path=path, resume=True)
    assert lines.wavenumbers.shape == (3, 3)
    assert_allclose(lines.wavenumbers.ravel()[: len(table)], table["wavenumber_cm1"], rtol=1e-9)
