"""What commit e07a9e0 released still works: its names, arguments, flags and codes, and the files that it wrote."""

import json
import runpy
import shutil

import ase.io
import h5py
import numpy as np
import pytest

import jaxmag as jm
from tests.interface import interface
from tests.support import DATA, approx

OLD = DATA / "e07a9e0"
RELEASED = json.loads((OLD / "interface.json").read_text())


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize("part", ["statuses", "units", "schemes", "tuples"])
def test_values_are_unchanged(today, part):
    assert {name: today[part].get(name) for name in RELEASED[part]} == RELEASED[part]


def test_names_and_members_remain(today):
    assert set(RELEASED["names"]) <= set(today["names"])
    lost = {name: set(old.split()) - set(today["members"][name].split()) for name, old in RELEASED["members"].items()}
    assert not {name: members for name, members in lost.items() if members}


def accepts_what_it_did(old, new):
    """Whether every call that fitted the arguments `old` means the same with `new`."""
    before, after = ([argument.partition("=") for argument in text.split()] for text in (old, new))
    ordered = [[name for name, _, _ in listed if name[0] not in "*."] for listed in (before, after)]
    defaults = [{name.lstrip("*"): sign + default for name, sign, default in listed} for listed in (before, after)]
    # A required argument may gain a default, and a function may come to go by a name.
    kept = all(name in defaults[1] and was in ("", "=function", defaults[1][name]) for name, was in defaults[0].items())
    optional = all(default or name in defaults[0] or name[0] == "." for name, default in defaults[1].items())
    return ordered[1][: len(ordered[0])] == ordered[0] and kept and optional


@pytest.mark.parametrize(
    ("new", "verdict"),
    [("a b=1 *c *d=2", True), ("a=0 b=1 c=3", True), ("b=1 a *c", False), ("a b=2 *c", False), ("a b=1 *c *d", False)],
)
def test_the_comparison_of_arguments(new, verdict):
    assert accepts_what_it_did("a b=1 *c", new) == verdict


def test_calls_mean_the_same(today):
    pairs = {name: (old, today["calls"][name]) for name, old in RELEASED["calls"].items()}
    assert not {name: pair for name, pair in pairs.items() if not accepts_what_it_did(*pair)}


def test_flags_remain_and_none_is_newly_required(today):
    for flag, kind in RELEASED["flags"].items():
        assert today["flags"][flag] in (kind, kind.replace("required", "").strip()), flag
    commands = {flag.split()[0] for flag in RELEASED["flags"]}
    added = {flag: kind for flag, kind in today["flags"].items() if flag not in RELEASED["flags"]}
    assert not [flag for flag, kind in added.items() if "required" in kind and flag.split()[0] in commands]


@pytest.mark.parametrize("name", ["acm.h5md", "thermostat.h5md", "hartree_fock.h5md", "text.extxyz"])
def test_runs_open_whole_and_resume(name, tmp_path, unoptimized):
    for file in OLD.glob(f"{name}*"):
        shutil.copy(file, tmp_path)
    store = tmp_path / (name if name.endswith("h5md") else f"{name}.h5md")
    settings = runpy.run_path(OLD / "write.py")["runs"]()[name]
    frames, old = settings["steps"] // settings["save_every"] + 1, jm.load(store)
    with h5py.File(OLD / store.name) as file:
        stored = np.moveaxis(np.asarray(old.positions), -3, 0).reshape(frames, -1, 3) / jm.units.angstrom
        np.testing.assert_allclose(stored, file["particles/trajectory/position/value"], atol=1e-14)
    assert jm.load_settings(store)["steps"] == settings["steps"] and old.symbols == settings["model"].symbols

    settings["steps"] *= 2
    jm.simulate_to_file(tmp_path / name, resume=True, **settings)
    jm.simulate_to_file(tmp_path / "unbroken.h5md", **settings)
    resumed, unbroken = jm.load(store), jm.load(tmp_path / "unbroken.h5md")
    for part, tolerance in {"times": 1e-12, "positions": 1e-8, "momenta": 1e-6, "total_energy": 1e-9}.items():
        scale = tolerance if name == "hartree_fock.h5md" else 1e-12  # an SCF converges only so far
        np.testing.assert_allclose(getattr(resumed, part), getattr(unbroken, part), rtol=0.0, atol=scale)
        kept = np.asarray(getattr(resumed, part)).take(np.arange(frames), axis=old.status.ndim)
        np.testing.assert_array_equal(kept, getattr(old, part))
    if name == "text.extxyz":
        written = [atoms.positions * jm.units.angstrom for atoms in ase.io.read(tmp_path / name, ":")]
        np.testing.assert_allclose(written, unbroken.positions, atol=1e-7)
        np.testing.assert_allclose(jm.load(OLD / name).momenta, old.momenta, atol=1e-7)


@pytest.mark.parametrize("name", ["planar_surface.json", "spatial_surface.json"])
def test_surfaces_open_whole(name, unoptimized):
    stored, surface = json.loads((OLD / name).read_text()), jm.load_surface(OLD / name)
    assert list(surface.symbols) == stored["symbols"] and surface.masses == approx(stored["masses"], rel=1e-15)
    length, angle = stored["bond_lengths"][2], stored["angles"][-1]
    found = surface.evaluate([[0, 0, 0], [length * np.sin(angle), 0, length * np.cos(angle)]], stored["field"])
    point = 3 * len(stored["angles"]) - 1
    assert found.energy == approx(stored["energies"][point], abs=1e-12)
    np.testing.assert_allclose(found.forces, np.reshape(stored["forces"][point], (2, 3)), atol=2e-5)  # a spline's slope
    expected = np.reshape(stored["curvatures"][point], (6, 6))
    np.testing.assert_allclose(found.curvature[:2, :2], expected[:2, :2], atol=1e-7)
    np.testing.assert_allclose(found.curvature[:2, 3:5], expected[:2, 3:5], atol=1e-7)


def test_table_and_propagator_open_whole():
    stored = json.loads((OLD / "planar_surface.json").read_text())
    table = jm.read_table(OLD / "planar_surface.csv", "H D")
    np.testing.assert_allclose(table.profile(np.array(stored["bond_lengths"]))["E"], stored["energies"], atol=1e-11)
    assert jm.load_propagator(OLD / "propagator.json") == jm.ACM(jm.schemes.OM, 0.02)
