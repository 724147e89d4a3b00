"""What `jaxmag modes` says and draws."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli.mode_tables import print_scan
from jaxmag.harmonic.geometry import first_point
from jaxmag.harmonic.mode_printing import Resolution
from jaxmag.harmonic.scan import scan
from jaxmag.harmonic.splitting import first_order_splittings
from jaxmag.models.probe import Probe
from jaxmag.plot.modes import scan_figure
from tests.support import approx

TESLA = field_units.named("T")
AB_INITIO = Resolution(error=0.02, decimals=2, slowest=1.0)


def table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)


@pytest.mark.slow
def test_a_resumed_scan_equals_an_unbroken_one(command, tmp_path):
    (tmp_path / "lih.xyz").write_text("2\n\nLi 0 0 0\nH 0.5 0.7 1.3\n")
    for ending in ("0 --out parts", "0,0.1 --out parts --resume", "0,0.1 --out whole"):
        code, printed = command(f"modes lih.xyz --basis sto-3g --fields {ending}")
        assert code == 0
    assert_allclose(
        table(tmp_path / "parts/modes.csv"), table(tmp_path / "whole/modes.csv"), atol=0.01
    )
    assert "LiH, RHF/STO-3G" in printed and "Li1-H2" in printed
    assert re.search(r"numerical .*0.02 cm-1.*\n +method +Harmonic Hartree-Fock", printed)
    provenance = json.loads((tmp_path / "parts/modes.provenance.json").read_text())
    assert len(provenance["commands"]) == 2 and "modes.png" in provenance["sha256"]


def test_an_open_shell_that_comes_apart_is_told_so(command, tmp_path):
    code, printed = command("modes H2 --basis sto-3g --multiplicity 3 --fields 0:100MG:3")
    assert code == 1 and "at 0 MG, the molecule comes apart" in printed and "spin-orbit" in printed
    assert not list(tmp_path.glob("results/*/modes.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("fields", ["0,45T", "45T"])
def test_the_bend_of_hcn_splits_along_the_field(command, fields):
    code, printed = command(f"modes HCN --basis 6-31G --fields {fields}")
    assert code == 0 and re.search(r"6, 7 +\S+ +0.011 +along the molecule's axis", printed)


def _tetrahedron(positions, field):
    distances = ((positions[:, None] - positions)[np.triu_indices(4, 1)] ** 2).sum(axis=1) ** 0.5
    return 0.1 * ((distances - 8**0.5) ** 2).sum()


@pytest.mark.parametrize("fields", [[0.0], [1e-4]])
def test_first_order_splittings_follow_larmors_theorem(fields, unoptimized):
    """Equal charges split a set by zeta q B / m.

    The Coriolis constant of X4 is 0 for E and -1/2 for T2.
    """
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]])
    probe = Probe.of(jm.Model([2000.0] * 4, [1.0] * 4, _tetrahedron), dipole=True)
    start = first_point(probe, Rotation.from_rotvec([0.5, 0.4, 0.3]).apply(corners), 0.0)
    done = list(scan(probe, start, list(np.outer(fields, [0.0, 0.0, 1.0])), True))
    pair, triple = first_order_splittings(probe, done, True)
    assert pair.columns.tolist() == [0, 1] and pair.slope == approx(0.0, abs=1e-6)
    assert triple.columns.tolist() == [2, 3, 4]
    assert triple.slope * jm.units.inverse_cm == approx(0.5 / 2000.0, rel=1e-6)


def made_up_scan(tesla, wavenumbers, polarized):
    count, modes = np.shape(wavenumbers)
    polarized = np.broadcast_to(np.array(polarized, float), (count, modes, 3))
    return jm.ModeScan(
        fields=np.outer(tesla, [0.0, 0.0, jm.units.tesla]),
        geometries=np.tile([[0.0, 0.0, 0.0], [0.0, 0.0, 1.4]], (count, 1, 1)),
        energies=np.full(count, -76.0),
        alignment=1e-13 * np.square(tesla),
        wavenumbers=np.array(wavenumbers),
        intensities=polarized.sum(axis=-1),
        polarized=polarized,
        modes=np.zeros((count, modes, 2, 3), complex),
    )


def test_no_digit_that_is_noise_is_printed(capsys):
    wavenumbers = [[0.0, 0.0, 4400.1234], [0.0, 0.174, 4400.1244], [0.263, 0.329, 4400.1294]]
    lines = made_up_scan([0.0, 1.0, 45.0], wavenumbers, [[1, 1, 1], [2, 0, 2], [0, 123.4567, 0]])
    print_scan(jm.HartreeFock("H H", "sto-3g"), lines, TESLA, [])
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"mode 0 T 1 T 45 T", "2 0 <1 <1", "3 4400.12 4400.12 4400.13"} <= set(rows)
    assert {
        "all <1 7.000 7.000 7.000",
        "3 123.5 0 123.5 0 123.5 0",
        "kelvin 0 <1e-06 6e-05",
    } <= set(rows)


def test_the_picture_of_one_field_names_it_and_hides_no_line():
    lines = made_up_scan(
        [45.0], [[0.3, 880.0, 880.01, 2300.0]], [[1, 1, 1], [30, 0, 0], [0, 0, 40], [0, 0, 0]]
    )
    spectrum, bars = scan_figure(lines, "HCN", TESLA, AB_INITIO).axes
    assert spectrum.get_title() == "HCN, in 45 T"
    sticks = [
        segment[:, 1].tolist() for drawn in spectrum.collections for segment in drawn.get_segments()
    ]
    assert [stick for stick in sticks if stick[0] != stick[1]] == [[0, 30], [30, 70]]
    assert [label.get_text() for label in bars.get_yticklabels()] == [
        "880.00  (2)",
        "880.01  (3)",
        "2300.00  (4)",
    ]
    assert [text.get_text() for text in bars.texts] == ["30", "40", "dark"]


def test_the_picture_of_a_scan_runs_in_order_and_magnifies_no_noise():
    wavenumbers = [[0.2, 2300.001], [0.0, 2300.0], [0.1, 2300.002]]
    lines = made_up_scan([45.0, 0.0, 20.0], wavenumbers, [[1, 1, 1], [0, 5, 0]])
    _, band = scan_figure(lines, "HCN", TESLA, AB_INITIO).axes
    assert band.get_title() == "Mode 2: 5 km/mol" and np.ptp(band.get_ylim()) >= 0.0399
    assert_allclose(band.lines[0].get_xydata(), [[0, 2300.0], [20, 2300.002], [45, 2300.001]])


def test_a_line_that_passes_through_zero_field_changes_its_colour():
    """It turns the same way in space, and so the other way about the reversed field."""
    polarized = [[[0, 0, 5]], [[5, 0, 0]], [[5, 0, 0]]]
    lines = made_up_scan([-45.0, 0.0, 45.0], [[879.0], [880.0], [881.0]], polarized)
    against, along = scan_figure(lines, "HCN", TESLA, AB_INITIO).axes[0].lines
    assert against.get_xdata() == approx([-45, 0]) and along.get_xdata() == approx([0, 45])
    assert against.get_color() != along.get_color()
