"""What was released still works: its names, arguments, flags and codes, and the files that it
wrote.
"""

import dataclasses
import gzip
import json
import pickle
import runpy
import shutil
import subprocess
import sys

import ase.io
import h5py
import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.cli import app
from jaxmag.simulation.trajectory import SweepEnd
from tests.data import write_pickles
from tests.interface import interface
from tests.support import DATA, HEH, ROOT, START, approx, assert_identical

RELEASES = OLD, LATER, THIRD = DATA / "e07a9e0", DATA / "93a5b6e", DATA / "45fd1b1"
PICKLED_VALUES = json.loads((THIRD / "pickled_values.json").read_text())
PICKLED_MODELS = ("five_atoms", "fit", "heh_plus", "functions", "hartree_fock", "mp2", "fci")
RUNS = [
    path for folder in RELEASES for path in sorted(folder.iterdir()) if path.name.count(".") == 1
]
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
    lost = {
        name: set(old.split()) - set(today["members"][name].split())
        for name, old in released["members"].items()
    }
    assert not {name: members for name, members in lost.items() if members}


def accepts_what_it_did(old, new):
    """Whether every call that fitted the arguments `old` means the same with `new`."""
    before, after = ([argument.partition("=") for argument in text.split()] for text in (old, new))
    ordered = [[name for name, _, _ in listed if name[0] not in "*."] for listed in (before, after)]
    defaults = [
        {name.lstrip("*"): sign + default for name, sign, default in listed}
        for listed in (before, after)
    ]
    # A required argument may gain a default, and a function may come to go by a name.
    kept = all(
        name in defaults[1] and was in ("", "=function", defaults[1][name])
        for name, was in defaults[0].items()
    )
    optional = all(
        default or name in defaults[0] or name[0] == "." for name, default in defaults[1].items()
    )
    return ordered[1][: len(ordered[0])] == ordered[0] and kept and optional


@pytest.mark.parametrize(
    ("new", "verdict"),
    [
        ("a b=1 *c *d=2", True),
        ("a=0 b=1 c=3", True),
        ("b=1 a *c", False),
        ("a b=2 *c", False),
        ("a b=1 *c *d", False),
    ],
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
    assert not [
        flag for flag, kind in added.items() if "required" in kind and flag.split()[0] in commands
    ]


@pytest.mark.parametrize("path", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_runs_open_whole_and_resume(path, tmp_path, unoptimized):
    folder, name = path.parent, path.name
    for file in folder.glob(f"{name}*"):
        shutil.copy(file, tmp_path)
    store = tmp_path / (name if name.endswith("h5md") else f"{name}.h5md")
    settings = runpy.run_path(folder / "write.py")["runs"]()[name]
    frames, old = settings["steps"] // settings["save_every"] + 1, jm.load(store)
    with h5py.File(folder / store.name) as file:
        stored = (
            np.moveaxis(np.asarray(old.positions), -3, 0).reshape(frames, -1, 3) / jm.units.angstrom
        )
        np.testing.assert_allclose(stored, file["particles/trajectory/position/value"], atol=1e-14)
    assert (
        jm.load_settings(store)["steps"] == settings["steps"]
        and old.symbols == settings["model"].symbols
    )

    settings["steps"] *= 2
    jm.simulate_to_file(tmp_path / name, resume=True, **settings)
    if name == "density_fitting.h5md":  # which True meant then
        settings["model"] = jm.MP2("H H", "6-31++G", density_fitting="def2-universal-JKFIT")
    jm.simulate_to_file(tmp_path / "unbroken.h5md", **settings)
    resumed, unbroken = jm.load(store), jm.load(tmp_path / "unbroken.h5md")
    for part, tolerance in {
        "times": 1e-12,
        "positions": 1e-8,
        "momenta": 1e-6,
        "total_energy": 1e-9,
    }.items():
        # an SCF converges only so far
        scale = 1e-12 if settings["model"].differentiable_forces else tolerance
        np.testing.assert_allclose(
            getattr(resumed, part), getattr(unbroken, part), rtol=0.0, atol=scale
        )
        kept = np.asarray(getattr(resumed, part)).take(np.arange(frames), axis=old.status.ndim)
        np.testing.assert_array_equal(kept, getattr(old, part))
    if folder == LATER:
        np.testing.assert_allclose(resumed.dipoles, unbroken.dipoles, atol=1e-8)
    if name == "phase_space.h5md":
        np.testing.assert_allclose(resumed.velocities, unbroken.velocities, rtol=0.0, atol=1e-12)
    if not settings["model"].differentiable_forces:
        assert (old.charge, old.multiplicity) == (
            settings["model"].charge,
            settings["model"].multiplicity,
        )
    if name == "text.extxyz":
        written = [
            atoms.positions * jm.units.angstrom for atoms in ase.io.read(tmp_path / name, ":")
        ]
        np.testing.assert_allclose(written, unbroken.positions, atol=1e-7)
        np.testing.assert_allclose(jm.load(path).momenta, old.momenta, atol=1e-7)


@pytest.mark.parametrize("name", ["planar_surface.json", "spatial_surface.json"])
def test_surfaces_open_whole(name, unoptimized):
    stored, surface = json.loads((OLD / name).read_text()), jm.load_surface(OLD / name)
    assert list(surface.symbols) == stored["symbols"] and surface.masses == approx(
        stored["masses"], rel=1e-15
    )
    length, angle = stored["bond_lengths"][2], stored["angles"][-1]
    found = surface.evaluate(
        [[0, 0, 0], [length * np.sin(angle), 0, length * np.cos(angle)]], stored["field"]
    )
    point = 3 * len(stored["angles"]) - 1
    assert found.energy == approx(stored["energies"][point], abs=1e-12)
    # a spline's slope
    np.testing.assert_allclose(found.forces, np.reshape(stored["forces"][point], (2, 3)), atol=2e-5)
    expected = np.reshape(stored["curvatures"][point], (6, 6))
    np.testing.assert_allclose(found.curvature[:2, :2], expected[:2, :2], atol=1e-7)
    np.testing.assert_allclose(found.curvature[:2, 3:5], expected[:2, 3:5], atol=1e-7)


def test_table_and_propagator_open_whole():
    stored = json.loads((OLD / "planar_surface.json").read_text())
    table = jm.read_table(OLD / "planar_surface.csv", "H D")
    np.testing.assert_allclose(
        table.profile(np.array(stored["bond_lengths"]))["E"], stored["energies"], atol=1e-11
    )
    assert jm.load_propagator(OLD / "propagator.json") == jm.ACM(jm.schemes.OM, 0.02)


def test_a_fitted_surface_opens_with_its_values_and_its_spin(unoptimized):
    surface, written = jm.load_surface(LATER / "fit.json"), runpy.run_path(LATER / "write.py")
    found = surface.evaluate(*written["POINT"])
    for name, value in json.loads((LATER / "fit_values.json").read_text()).items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=0.0, atol=1e-13)
    assert (surface.charge, surface.electrons, surface.multiplicity, surface.spin_projection) == (
        1,
        2,
        1,
        0,
    )


def test_a_table_and_a_finished_fit_resume_to_what_they_hold(tmp_path, unoptimized):
    written = runpy.run_path(LATER / "write.py")
    table = jm.tabulate(
        path=shutil.copy(LATER / "table.json", tmp_path), resume=True, **written["table"]()
    )
    np.testing.assert_array_equal(
        table.samples.energies, json.loads((LATER / "table.json").read_text())["energies"]
    )
    opened = jm.load_surface(LATER / "table.json")
    assert (opened.charge, opened.electrons, opened.multiplicity, opened.spin_projection) == (
        1,
        1,
        2,
        -0.5,
    )
    surface = jm.fit_surface(
        path=shutil.copy(LATER / "fit.json", tmp_path), resume=True, **written["fit"]()
    )
    assert_identical(surface, jm.load_surface(LATER / "fit.json"))


@pytest.mark.slow
def test_an_unfinished_fit_keeps_its_points(tmp_path):
    written, path = (
        runpy.run_path(LATER / "write.py"),
        shutil.copy(LATER / "unfinished_fit.json", tmp_path),
    )
    stored = json.loads((LATER / "unfinished_fit.json").read_text())["points"]["energies"]
    surface = jm.fit_surface(path=path, resume=True, **written["fit"]())
    np.testing.assert_array_equal(surface.points.energies[: len(stored)], stored)
    expected = json.loads((LATER / "fit_values.json").read_text())["energy"]
    assert surface.evaluate(*written["POINT"]).energy == approx(expected, abs=1e-7)


@pytest.fixture(scope="module")
def third():
    """The names in the script that wrote the files of 45fd1b1."""
    return runpy.run_path(THIRD / "write.py")


def unpickled(name):
    return pickle.loads(gzip.decompress((THIRD / f"{name}.pickle.gz").read_bytes()))


@pytest.fixture(scope="module")
def pickled():
    return unpickled("models") | unpickled("results")


def assert_has_every_field(thing):
    """Unpickling calls no `__init__`, so a field that was added since is missing unless it has a
    default.
    """
    if dataclasses.is_dataclass(thing):
        for field in dataclasses.fields(thing):
            assert_has_every_field(getattr(thing, field.name))
    elif isinstance(thing, tuple):
        for part in thing:
            assert_has_every_field(part)


def assert_values_of(name, found, tolerance):
    for member, expected in PICKLED_VALUES[name].items():
        if np.asarray(expected).dtype.kind == "U":
            assert found[member] == expected
        else:
            np.testing.assert_allclose(
                found[member], expected, rtol=0.0, atol=tolerance, err_msg=member
            )


@pytest.mark.parametrize("name", [name for name in PICKLED_VALUES if name not in PICKLED_MODELS])
def test_a_pickled_result_opens_whole(name, pickled, third):
    assert_has_every_field(pickled[name])
    assert_values_of(name, third["contents"](pickled[name], ""), tolerance=0.0)


@pytest.mark.parametrize("name", PICKLED_MODELS)
def test_a_pickled_model_gives_the_values_that_it_gave(name, pickled, third, unoptimized):
    model = pickled[name]
    assert_has_every_field(model)
    evaluation = model.evaluate(*third["point"](model))
    tolerance = 1e-12 if model.differentiable_forces else 1e-7  # an SCF converges only so far
    assert_values_of(name, third["contents"](evaluation, ""), tolerance)


def test_a_surface_of_five_atoms_opens_whole(pickled, third, tmp_path, unoptimized):
    surface = jm.load_surface(THIRD / "five_atoms.json")
    assert_values_of(
        "five_atoms", third["contents"](surface.evaluate(*third["point"](surface)), ""), 1e-12
    )
    stored = json.loads((THIRD / "five_atoms.json").read_text())
    for number, opened in enumerate([surface, pickled["five_atoms"]]):
        jm.save_surface(tmp_path / f"{number}.json", opened)
        saved_again = json.loads((tmp_path / f"{number}.json").read_text())
        assert [name for name in stored if saved_again[name] != stored[name]] in ([], ["version"])


def test_a_pickled_run_goes_on_with_a_pickled_model(pickled, third, unoptimized):
    settings = third["RUN"]
    continued = jm.simulate(pickled["heh_plus"], pickled["run"].final, **settings)
    unbroken = jm.simulate(HEH, START, **settings | {"steps": 2 * settings["steps"]})
    frames = len(continued.times)
    for part in ("times", "positions", "momenta", "total_energy"):
        np.testing.assert_allclose(
            getattr(continued, part), getattr(unbroken, part)[-frames:], rtol=0.0, atol=1e-11
        )


def test_pickled_results_still_work(pickled):
    assert_identical(pickled["spectrum"].peaks(), pickled["peaks"])
    assert pickled["sweep"][1].field.tolist() == [0.0, 0.0, 1.0]
    assert (
        pickled["plan"].evaluations
        == pickled["plan"].steps * pickled["plan"].propagator.scheme.stages
    )
    lines = pickled["quantum_lines"]
    spectrum = lines.spectrum(5.0)
    assert np.trapezoid(spectrum.intensities, spectrum.wavenumbers) == approx(
        lines.intensities.sum(), rel=1e-2
    )


def test_a_scan_resumes_from_its_record(third, tmp_path, unoptimized):
    jax.devices()  # with JAX running, the command cannot change the number of devices
    shutil.copy(THIRD / "modes.json", tmp_path)
    app(
        [*third["SCAN"], "--fields", "0,0.05,0.1", "--out", str(tmp_path), "--resume"],
        standalone_mode=False,
    )
    before = np.genfromtxt(THIRD / "modes.csv", delimiter=",", names=True)
    resumed = np.genfromtxt(tmp_path / "modes.csv", delimiter=",", names=True)
    for column in ("field_B0", "mode", "wavenumber_cm1", "intensity_kmmol", "energy_hartree"):
        np.testing.assert_allclose(resumed[column][: len(before)], before[column], rtol=1e-9)
    unbroken = jm.mode_scan(jm.load_surface("water"), fields=[0.0, 0.05, 0.1], orientation="fixed")
    np.testing.assert_allclose(resumed["wavenumber_cm1"], unbroken.wavenumbers.ravel(), atol=1e-3)


def test_every_name_that_a_pickle_can_hold_is_found_in_a_fresh_process():
    program = """
import json, pickle, sys
for path in json.load(open(sys.argv[1])):
    module, _, name = path.rpartition(".")
    assert callable(pickle.loads(f"c{module}\\n{name}\\n.".encode())), path
"""
    listed = THIRD / "pickled_names.json"
    subprocess.run([sys.executable, "-c", program, listed], check=True, cwd=ROOT)


@pytest.fixture(scope="module", params=[OLD, LATER], ids=lambda folder: folder.name)
def earlier_pickles(request):
    return pickle.loads(gzip.decompress((request.param / "pickles.gz").read_bytes()))


def test_models_in_earlier_pickles_give_the_values_that_they_gave(earlier_pickles, unoptimized):
    for name, stored in earlier_pickles["models"].items():
        model = pickle.loads(stored)
        assert_has_every_field(model)
        tolerance = 1e-12 if model.differentiable_forces else 1e-7  # an SCF converges only so far
        pairs = zip(write_pickles.values(model), earlier_pickles["values"][name], strict=True)
        for value, expected in pairs:
            np.testing.assert_allclose(value, expected, rtol=0.0, atol=tolerance, err_msg=name)
    table = pickle.loads(earlier_pickles["models"]["heh_plus"])
    assert (table.charge, table.electrons) == (1, 2)


def test_results_in_earlier_pickles_open_whole_and_go_on(earlier_pickles, unoptimized):
    results = {name: pickle.loads(stored) for name, stored in earlier_pickles["results"].items()}
    for result in results.values():
        assert_has_every_field(result)
        assert repr(result)
    assert isinstance(results["sweep"].final, SweepEnd)

    settings = write_pickles.RUN | {"field": 1.0}
    continued = jm.simulate(HEH, results["run"].final, **settings)
    unbroken = jm.simulate(HEH, write_pickles.START, **settings | {"steps": 2 * settings["steps"]})
    np.testing.assert_allclose(continued.positions[-1], unbroken.positions[-1], atol=1e-11)
