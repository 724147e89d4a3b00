"""What was released still works: its names, arguments, flags and codes, and the files that it wrote."""

import json
import runpy
import shutil

import ase.io
import h5py
import numpy as np
import pytest

import jaxmag as jm
from tests.interface import interface
from tests.support import DATA, approx, assert_identical

RELEASES = OLD, LATER = DATA / "e07a9e0", DATA / "93a5b6e"
RUNS = [path for folder in RELEASES for path in sorted(folder.iterdir()) if path.name.count(".") == 1]
RUNS = [path for path in RUNS if path.suffix in (".h5md", ".extxyz")]

pytestmark = pytest.mark.filterwarnings("ignore:.*begun with")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


def test_the_version_has_moved_since_every_release():
    assert jm.__version__ not in {
        jm.load_settings(path)["versions"]["jaxmag"] for path in RUNS if path.suffix == ".h5md"
    }


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize("part", ["statuses", "units", "schemes", "tuples"])
def test_values_are_unchanged(today, released, part):
    assert {name: today[part].get(name) for name in released[part]} == released[part]


def test_names_and_members_remain(today, released):
    assert set(released["names"]) <= set(today["names"])
    lost = {name: set(old.split()) - set(today["members"][name].split()) for name, old in released["members"].items()}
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


def test_calls_mean_the_same(today, released):
    pairs = {name: (old, today["calls"][name]) for name, old in released["calls"].items()}
    assert not {name: pair for name, pair in pairs.items() if not accepts_what_it_did(*pair)}


def test_flags_remain_and_none_is_newly_required(today, released):
    for flag, kind in released["flags"].items():
        assert today["flags"][flag] in (kind, kind.replace("required", "").strip()), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    added = {flag: kind for flag, kind in today["flags"].items() if flag not in released["flags"]}
    assert not [flag for flag, kind in added.items() if "required" in kind and flag.split()[0] in commands]


@pytest.mark.parametrize("path", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_runs_open_whole_and_resume(path, tmp_path, unoptimized):
    folder, name = path.parent, path.name
    for file in folder.glob(f"{name}*"):
        shutil.copy(file, tmp_path)
    store = tmp_path / (name if name.endswith("h5md") else f"{name}.h5md")
    settings = runpy.run_path(folder / "write.py")["runs"]()[name]
    frames, old = settings["steps"] // settings["save_every"] + 1, jm.load(store)
    with h5py.File(folder / store.name) as file:
        stored = np.moveaxis(np.asarray(old.positions), -3, 0).reshape(frames, -1, 3) / jm.units.angstrom
        np.testing.assert_allclose(stored, file["particles/trajectory/position/value"], atol=1e-14)
    assert jm.load_settings(store)["steps"] == settings["steps"] and old.symbols == settings["model"].symbols

    settings["steps"] *= 2
    jm.simulate_to_file(tmp_path / name, resume=True, **settings)
    if name == "density_fitting.h5md":  # which True meant then
        settings["model"] = jm.MP2("H H", "6-31++G", density_fitting="def2-universal-JKFIT")
    jm.simulate_to_file(tmp_path / "unbroken.h5md", **settings)
    resumed, unbroken = jm.load(store), jm.load(tmp_path / "unbroken.h5md")
    for part, tolerance in {"times": 1e-12, "positions": 1e-8, "momenta": 1e-6, "total_energy": 1e-9}.items():
        scale = 1e-12 if settings["model"].differentiable_forces else tolerance  # an SCF converges only so far
        np.testing.assert_allclose(getattr(resumed, part), getattr(unbroken, part), rtol=0.0, atol=scale)
        kept = np.asarray(getattr(resumed, part)).take(np.arange(frames), axis=old.status.ndim)
        np.testing.assert_array_equal(kept, getattr(old, part))
    if folder == LATER:
        np.testing.assert_allclose(resumed.dipoles, unbroken.dipoles, atol=1e-8)
    if not settings["model"].differentiable_forces:
        assert (old.charge, old.multiplicity) == (settings["model"].charge, settings["model"].multiplicity)
    if name == "text.extxyz":
        written = [atoms.positions * jm.units.angstrom for atoms in ase.io.read(tmp_path / name, ":")]
        np.testing.assert_allclose(written, unbroken.positions, atol=1e-7)
        np.testing.assert_allclose(jm.load(path).momenta, old.momenta, atol=1e-7)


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


def test_a_fitted_surface_opens_with_its_values_and_its_spin(unoptimized):
    surface, written = jm.load_surface(LATER / "fit.json"), runpy.run_path(LATER / "write.py")
    found = surface.evaluate(*written["POINT"])
    for name, value in json.loads((LATER / "fit_values.json").read_text()).items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=0.0, atol=1e-13)
    assert (surface.charge, surface.electrons, surface.multiplicity, surface.spin_projection) == (1, 2, 1, 0)


def test_a_table_and_a_finished_fit_resume_to_what_they_hold(tmp_path, unoptimized):
    written = runpy.run_path(LATER / "write.py")
    table = jm.tabulate(path=shutil.copy(LATER / "table.json", tmp_path), resume=True, **written["table"]())
    np.testing.assert_array_equal(table.samples.energies, json.loads((LATER / "table.json").read_text())["energies"])
    opened = jm.load_surface(LATER / "table.json")
    assert (opened.charge, opened.electrons, opened.multiplicity, opened.spin_projection) == (1, 1, 2, -0.5)
    surface = jm.fit_surface(path=shutil.copy(LATER / "fit.json", tmp_path), resume=True, **written["fit"]())
    assert_identical(surface, jm.load_surface(LATER / "fit.json"))


@pytest.mark.slow
def test_an_unfinished_fit_keeps_its_points(tmp_path):
    written, path = runpy.run_path(LATER / "write.py"), shutil.copy(LATER / "unfinished_fit.json", tmp_path)
    stored = json.loads((LATER / "unfinished_fit.json").read_text())["points"]["energies"]
    surface = jm.fit_surface(path=path, resume=True, **written["fit"]())
    np.testing.assert_array_equal(surface.points.energies[: len(stored)], stored)
    expected = json.loads((LATER / "fit_values.json").read_text())["energy"]
    assert surface.evaluate(*written["POINT"]).energy == approx(expected, abs=1e-7)
