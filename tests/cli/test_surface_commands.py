"""What `jaxmag fit` and `jaxmag tabulate` say and draw."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli.fit import _field_range
from jaxmag.plot.fit import fit_figure


@pytest.mark.parametrize(
    ("text", "tesla"),
    [
        ("30T", [0, 30]),
        ("10:30T", [10, 30]),
        ("0,300kG", [0, 30]),
        ("0:30T:7", [0, 30]),
        ("30T,10T", [10, 30]),
    ],
)
def test_a_fit_covers_the_fields_that_were_typed(text, tesla):
    np.testing.assert_allclose(np.array(_field_range(text)) / jm.units.tesla, tesla)


def test_the_picture_of_a_fit_shows_its_held_out_points():
    surface = jm.load_surface("H2")
    figure = fit_figure(surface, "H2", field_units.named("T"))
    energy, forces, curvature = figure.axes[:3]
    assert len(figure.axes) == 6  # no column for the dipole, which H2 lacks

    held_out = surface.points.held_out
    above_lowest = surface.points.energies[held_out] - surface.points.energies.min()
    np.testing.assert_allclose(energy.lines[1].get_xdata(), above_lowest)
    assert np.nanmax(np.abs(energy.lines[1].get_ydata() - above_lowest)) < 1e-4
    assert f"{surface.errors.forces:.1e} hartree/bohr" in forces.get_title()
    # Divided by the field, the curvature holds Berry charges, which share out the two electrons of
    # H2.
    assert 0.4 < np.abs(curvature.lines[1].get_xdata()).max() < 2.0


def test_tabulate_by_name(command):
    code, printed = command(
        "tabulate HD --basis sto-3g --fields 5 MG --bond-lengths 1:2:12 --out a.json --plot a.png"
    )
    assert code == 0
    assert "HD: table of RHF/STO-3G, at 5 MG" in printed
    assert "The error of RHF/STO-3G itself" in printed
    bond = float(re.search(r"bond length of (\S+) bohr", printed)[1])
    assert bond == pytest.approx(1.346, abs=1e-3)  # Szabo and Ostlund
    assert float(jm.load_surface("a.json").samples.field) == pytest.approx(500 / 235051.757)
    assert set(json.loads(Path("a.provenance.json").read_text())["sha256"]) == {"a.json", "a.png"}
