"""`jaxmag fit`, and what the other commands make of its result."""

import json

import pytest
from typer.testing import CliRunner

import jaxmag as jm
from jaxmag.cli import app

FIT = "fit H2 --basis sto-3g --fields 0:50kT --max-points 90 --out h2.json"


def jaxmag(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def test_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = jaxmag(FIT)
    surface = jm.load_surface("h2.json")
    saved = (tmp_path / "h2.json").read_bytes()
    assert f"{surface.errors.forces:.1e}" in said and surface.errors.forces < 1e-5
    assert surface.fields == pytest.approx((0.0, 0.21272), abs=1e-5)
    # Szabo and Ostlund
    assert abs(surface.geometry[1, 2] - surface.geometry[0, 2]) == pytest.approx(1.346, abs=1e-3)
    assert (
        "H2: fit of RHF/STO-3G, from 0 to 50 kT" in said
        and "The error of RHF/STO-3G itself" in said
    )
    assert "dipole" not in said  # H2 has none, so its error would be noise
    assert (
        json.loads((tmp_path / "h2.provenance.json").read_text())["model"]["method"] == "RHF/STO-3G"
    )
    assert (tmp_path / "h2.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(FileExistsError, match="resume"):
        jaxmag(FIT)
    jaxmag(FIT + " --resume")
    assert (tmp_path / "h2.json").read_bytes() == saved


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0:50kT", "0", "strongest field alone"),
        ("0:50kT", "0,0.1:0.2", "LOW:HIGH"),
        ("0:50kT", "1:0", "low < high"),
        ("json", "png", "json"),
    ],
)
def test_bad_options(tmp_path, monkeypatch, old, new, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        jaxmag(FIT.replace(old, new))
    assert not list(tmp_path.iterdir())
