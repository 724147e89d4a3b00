"""The commands say what their results are worth, in the unit that was typed."""

import dataclasses
import json
import re
import warnings

import pytest

import jaxmag as jm
from jaxmag.cli import caveats, parse, surface_fields
from tests.support import DATA, approx

ION = jm.load_surface("HeH+-wide")


def test_a_weak_field_fit_of_an_open_shell(command, tmp_path, unoptimized, drawn):
    poor_errors = ION.errors._replace(forces=0.01)
    triplet = dataclasses.replace(
        ION, fields=(0.0, 10 * jm.units.tesla), multiplicity=3, errors=poor_errors
    )
    jm.save_surface(tmp_path / "triplet.json", triplet)
    code, printed = command("levels triplet.json --vibrations 1 --rotations 1 --temperature 0")
    assert code == 0
    assert "Warning: this molecule is an open shell" in printed
    assert "Warning: the fit is poor" in printed
    assert "At 10 T those lie 9.35 cm-1 apart" in printed  # 28.025 GHz for each tesla
    assert re.search(r"numerical +At most .*\n +fit .*\n +method +FCI is exact", printed)
    assert "lines of each band at 0 T" in printed
    assert "lines of each band at 10 T" in printed
    assert "B0" not in printed
    assert drawn[1].axes[-1].get_xlim() == approx((0.0, 10.0))

    code, printed = command("levels triplet.json --fields 0,200kG")
    assert code == 1
    assert "holds from 0 to 100 kG, and not at 200 kG" in printed


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ((0.0, 2.0), "0:1:101"),
        ((0.0, 0.1), "0:0.1B0:101:lin"),
        ((0.0, 30 * jm.units.tesla), "0:30T:11:lin"),
        ((5e3 * jm.units.tesla, 5e4 * jm.units.tesla), "5000:50000T:101:lin"),
    ],
)
def test_the_default_fields_lie_within_the_surface(own, expected):
    assert (
        surface_fields.default_fields(dataclasses.replace(ION, fields=own), "0:1:101") == expected
    )


def test_a_table_has_its_one_field_by_default():
    table = jm.load_surface(DATA / "e07a9e0/spatial_surface.json")
    assert parse.distinct_fields(surface_fields.default_fields(table, "0:1:101")) == approx([0.1])
    assert surface_fields.default_fields(table.at_any_field(), "0:1:101") == "0:1:101"


@pytest.mark.parametrize("at_each_point", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_no_shipped_surface_is_called_poor(at_each_point):
    with warnings.catch_warnings(action="error"):
        for name in ("water", "H2", "HeH+", "H2-wide", "HeH+-wide"):
            caveats.warn_of_poor_fit(jm.load_surface(name), at_each_point=at_each_point)
    assert "Hartree-Fock leaves out" in caveats.method_error(jm.load_surface("water"))


def test_a_run_and_its_spectrum_keep_the_unit_that_was_typed(command, tmp_path, unoptimized, drawn):
    code, printed = command("run heh.csv --field 250MG --steps 240 --temperature 300 --out a.h5md")
    assert code == 0
    assert re.search(r"field \(MG\).*\n +250 ", printed)

    code, printed = command("spectrum a.h5md --atoms H2")
    assert code == 0
    assert "Peaks at 250 MG" in printed
    assert drawn[0].axes[0].get_title() == "HeH+, table: the motion of H2"
    assert drawn[0].axes[0].lines[0].get_label() == "250 MG"
    record = json.loads((tmp_path / "a-spectrum.provenance.json").read_text())
    assert record["model"] == {"molecule": "HeH+", "description": "PlanarDiatomic", "run": "a.h5md"}
