"""Saved runs, read back by jaxmag and by the real readers."""

import contextlib
import dataclasses
import errno
import fcntl
import os

import ase.io
import ase.units
import h5py
import jax
import MDAnalysis
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.io import journal
from jaxmag.io.runs import h5md, streaming
from tests.support import (
    BRIEF,
    DATA,
    DT,
    HEH,
    SHORT,
    START,
    TRAP,
    TRAP_START,
    approx,
    assert_identical,
)

BOHR, HARTREE, TIME = 0.529177210903, 27.211386245988, 2.4188843265857e-5  # in angstrom, eV and ps
SETTINGS = SHORT | {"field": 10.0}


@pytest.fixture(scope="module")
def run():
    return jm.simulate(HEH, START, **SETTINGS)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(streaming, "_CHUNK_SECONDS", 0.0)
    monkeypatch.setattr("jaxmag.simulation.chunks._BUFFER_FRAMES", 4)


def assert_same_frames(loaded, run, tolerance=1e-15):
    for name in (
        "times",
        "positions",
        "momenta",
        "total_energy",
        "field",
        "masses",
        "charges",
        "status",
        "dt",
    ):
        np.testing.assert_allclose(
            getattr(loaded, name), getattr(run, name), rtol=tolerance, atol=tolerance
        )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_mdanalysis_reads_h5md(tmp_path, run):
    jm.simulate_to_file(tmp_path / "run.h5md", HEH, START, **SETTINGS)
    frames = MDAnalysis.Universe(str(tmp_path / "run.h5md")).trajectory
    assert len(frames) == 11
    for index, frame in enumerate(frames):
        np.testing.assert_allclose(frame.positions, run.positions[index] * BOHR, rtol=1e-6)
        np.testing.assert_allclose(frame.velocities, run.velocities[index] * BOHR / TIME, rtol=1e-6)
        assert frame.time == approx(0.0024 * index) and frame.data["step"] == 24 * index
        assert frame.data["total_energy"] == approx(run.total_energy[index] * HARTREE, rel=1e-13)
        assert frame.data["potential_energy"] == approx(
            run.potential_energy[index] * HARTREE, rel=1e-13
        )


def test_ase_reads_extxyz(tmp_path, run, small_chunks):
    jm.simulate_to_file(tmp_path / "run.extxyz", HEH, START, **SETTINGS)
    frames = ase.io.read(tmp_path / "run.extxyz", ":")
    assert (
        len(frames) == 11
        and frames[0].get_chemical_symbols() == ["He", "H"]
        and not frames[0].pbc.any()
    )
    for index, atoms in enumerate(frames):
        np.testing.assert_allclose(atoms.positions, run.positions[index] * BOHR, atol=1e-8)
        np.testing.assert_allclose(
            atoms.get_velocities() * 1000 * ase.units.fs,
            run.velocities[index] * BOHR / TIME,
            atol=2e-6,
        )
        assert atoms.get_total_energy() == approx(run.total_energy[index] * HARTREE, abs=1e-8)
        assert atoms.info["time_fs"] == approx(2.4 * index)
    (tmp_path / "wide.xyz").write_text((tmp_path / "run.extxyz").read_text(), encoding="utf-16")
    for name in ("run.extxyz", "wide.xyz"):
        assert_same_frames(jm.load(tmp_path / name), run, 1e-7)
    np.testing.assert_allclose(
        jm.read_geometry(tmp_path / "run.extxyz", frame=-1).momenta, run.momenta[-1], atol=1e-7
    )


def test_a_loaded_run_continues_to_the_bit(tmp_path, run):
    jm.save(tmp_path / "run.h5", run, notes={"title": '=1+1 "é"\n'})
    loaded = jm.load(tmp_path / "run.h5")
    assert_same_frames(loaded, run)
    assert_identical(*(jm.simulate(HEH, source.final, **SETTINGS) for source in (loaded, run)))
    np.testing.assert_array_equal(
        jm.load(tmp_path / "run.h5", slice(2, None, 4)).positions, loaded.positions[2::4]
    )
    settings = jm.load_settings(tmp_path / "run.h5")
    assert (
        settings["notes"] == {"title": '=1+1 "é"\n'}
        and settings["versions"]["jax"] == jax.__version__
    )


@pytest.mark.slow
def test_sweep_with_a_failure(tmp_path):
    settings = SHORT | {
        "fields": [[0, 0, 1], [0, 0, 1000], [1, 0, 1], [0, 0, 5]],
        "propagator": jm.ACM(),
    }
    saved = jm.simulate_to_file(tmp_path / "runs.h5md", HEH, START, **settings)
    runs = jm.sweep(HEH, START, **settings)
    assert_same_frames(jm.load(saved.path), runs)
    np.testing.assert_allclose(saved.energy_error, runs.energy_error, rtol=1e-6)
    with pytest.raises(ValueError, match="single run"):
        jm.save(tmp_path / "runs.xyz", runs)


def test_a_failed_run_stays_failed_on_disk(tmp_path):
    with pytest.raises(RuntimeError, match=r"diverged.*are in"):
        jm.simulate_to_file(
            tmp_path / "run.xyz", HEH, START, propagator=jm.ACM(), **(SETTINGS | {"field": 1000.0})
        )
    for name in ("run.xyz", "run.xyz.h5md"):
        loaded = jm.load(tmp_path / name)
        assert (
            loaded.status == jm.Status.DIVERGED
            and np.isfinite(loaded.positions).all()
            and np.isnan(loaded.energy_error)
        )


def test_version_1_fixture(run):
    """Written by version 0.1.0. It is never regenerated: later releases must keep opening it."""
    loaded = jm.load(DATA / "version_1.h5md")
    assert_same_frames(loaded, run, 1e-6)
    np.testing.assert_allclose(
        *(jm.simulate(HEH, source.final, **SETTINGS).positions for source in (loaded, run)),
        atol=1e-6,
    )
    assert jm.load_settings(DATA / "version_1.h5md")["dt"] == DT
    surface = jm.load_surface(DATA / "version_1_surface.json")
    assert surface.symbols == ("H", "H") and np.linalg.norm(surface.geometry[1]) == approx(
        1.346, abs=0.01
    )


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize(
    "propagator",
    [
        jm.ACM(),
        pytest.param(
            jm.Langevin(temperature=300.0, friction=1e-3, key=jax.random.key(0)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_resume_after_a_write_that_fails_halfway(tmp_path, monkeypatch, small_chunks, propagator):
    """The faults hit the creation of the file, and writes in place all through the run."""
    settings = SETTINGS | {"propagator": propagator}
    write_at = journal._write_at
    writes = []
    fault = None
    torn = 0

    def faulty(file, offset, data):
        writes.extend([offset] * bool(data))
        if data and len(writes) == fault:
            write_at(file, offset, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_at(file, offset, data)

    monkeypatch.setattr(journal, "_write_at", faulty)
    whole = jm.load(jm.simulate_to_file(tmp_path / "whole.h5md", HEH, START, **settings).path)
    for fault in np.linspace(1, 0.9 * len(writes), 7, dtype=int):
        path = tmp_path / f"{fault}.h5md"
        writes[:] = []
        with pytest.raises(OSError, match=r"No space left.*\.h5md"):
            jm.simulate_to_file(path, HEH, START, **settings)
        torn += journal.journal_of(path).exists()
        if path.exists():
            kept = jm.load(path)
            np.testing.assert_array_equal(kept.momenta, whole.momenta[: len(kept.times)])
        jm.simulate_to_file(path, HEH, START, resume=True, **settings)
        assert_identical(jm.load(path), whole)
        with h5py.File(path) as file:  # without the help of a journal
            assert len(file["particles/trajectory/position/value"]) == 11
    assert torn > 1 and not list(tmp_path.glob("*.journal")) and not list(tmp_path.glob(".*"))


def test_nothing_is_overwritten_or_mixed_unasked(tmp_path, small_chunks):
    path = tmp_path / "run.h5md"
    jm.simulate_to_file(path, HEH, START, **SETTINGS)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="already exists"):
        jm.simulate_to_file(path, HEH, START, **SETTINGS)
    with pytest.raises(ValueError, match="tilted"):
        jm.simulate_to_file(path, HEH, START, overwrite=True, **(SETTINGS | {"field": [1, 0, 0]}))
    for change in (
        {"dt": 1.0},
        {"field": 11.0},
        {"propagator": jm.TAJ()},
        {"save_every": 12},
        {"steps": 24},
    ):
        with pytest.raises(ValueError, match=f"cannot be resumed.*{next(iter(change))}"):
            jm.simulate_to_file(path, HEH, START, resume=True, **(SETTINGS | change))
    with pytest.raises(ValueError, match="start"):
        jm.simulate_to_file(
            path, HEH, jm.State(START.positions, -START.momenta), resume=True, **SETTINGS
        )
    with journal.sole_writer(path), pytest.raises(RuntimeError, match="another run"):
        jm.simulate_to_file(path, HEH, START, resume=True, **SETTINGS)
    assert path.read_bytes() == before

    longer = SETTINGS | {"steps": 480}
    jm.simulate_to_file(path, HEH, START, resume=True, **longer)
    assert_identical(
        jm.load(path),
        jm.load(jm.simulate_to_file(tmp_path / "whole.h5md", HEH, START, **longer).path),
    )


def test_files_that_are_not_runs(tmp_path, run):
    (tmp_path / "text.h5md").write_text("hello")
    (tmp_path / "plain.xyz").write_text("1\n\nH 0 0 0\n")
    h5py.File(tmp_path / "other.h5", "w").close()
    jm.save(tmp_path / "newer.h5", run)
    (tmp_path / "cut.h5").write_bytes((tmp_path / "newer.h5").read_bytes()[:20_000])
    with h5py.File(tmp_path / "newer.h5", "r+") as file:
        file["parameters"].attrs["format_version"] = h5md.VERSION + 1
    causes = {
        "text.h5md": "not an HDF5",
        "cut.h5": "damaged",
        "other.h5": "did not write",
        "newer.h5": "upgrade",
        "plain.xyz": "needs momenta",
        "a.txt": "must end in",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            jm.load(tmp_path / name)


class Crystal:
    masses = TRAP.masses
    charges = TRAP.charges
    symbols = ("Na",)
    evaluate = staticmethod(TRAP.evaluate)
    cell = np.array([[9.0, 0.0, 0.0], [3.0, 4.0, 0.0], [0.0, 0.0, 12.0]])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_programs_see_the_cell_and_the_dipoles(tmp_path, unoptimized):
    jm.simulate_to_file(tmp_path / "run.xyz", Crystal(), TRAP_START, field=1.0, **BRIEF)
    run = jm.load(tmp_path / "run.xyz.h5md")
    jm.save(tmp_path / "run.h5", run)
    dipoles = 1.5 * np.asarray(run.positions[:, 0])
    for name in ("run.xyz", "run.h5"):
        loaded = jm.load(tmp_path / name)
        np.testing.assert_allclose(loaded.dipoles, dipoles, rtol=0, atol=1e-12)
        np.testing.assert_allclose(loaded.cell, Crystal.cell, rtol=1e-14)
        assert loaded.dt == approx(0.1)
    atoms = ase.io.read(tmp_path / "run.xyz", 7)
    np.testing.assert_allclose(atoms.get_dipole_moment(), dipoles[7] * BOHR, rtol=1e-9)
    frame = (
        MDAnalysis.Universe.empty(1).load_new(str(tmp_path / "run.h5"), format="H5MD").trajectory[7]
    )
    np.testing.assert_allclose(frame.data["dipole"], dipoles[7] * BOHR, rtol=1e-9)
    box = [9 * BOHR, 5 * BOHR, 12 * BOHR, 90, 90, np.degrees(np.arccos(0.6))]
    assert (
        atoms.pbc.all()
        and atoms.cell.cellpar() == approx(box)
        and frame.dimensions == approx(box, rel=1e-6)
    )


def test_paired_starts_stream_and_resume(tmp_path, unoptimized):
    starts = jm.State([TRAP_START.positions, -TRAP_START.positions], [TRAP_START.momenta] * 2)
    settings = BRIEF | {"fields": [0.5, 2.0], "paired": True}
    for steps in (20, 40):
        saved = jm.simulate_to_file(
            tmp_path / "runs.h5", TRAP, starts, resume=True, **settings | {"steps": steps}
        )
    loaded = jm.load(saved.path)
    for index, field in enumerate(settings["fields"]):
        first = jm.simulate(
            TRAP, jm.State(starts.positions[index], starts.momenta[index]), field=field, **BRIEF
        )
        rest = jm.simulate(TRAP, first.final, field=field, **BRIEF)
        np.testing.assert_allclose(loaded.dipoles[index, 20:], rest.dipoles, rtol=0, atol=1e-12)
    for final in (saved.final, loaded.final):
        assert jm.sweep(TRAP, final, fields=settings["fields"], **BRIEF).times[:, 0] == approx(
            [4.0, 4.0]
        )


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_load_sees_one_commit_wherever_the_next_one_falls(tmp_path, monkeypatch, run):
    """A commit is begun before the n-th read of a load, and is finished or stopped halfway."""
    path = tmp_path / "run.h5md"
    reads = []
    plain_read = journal.Committed.readinto
    plain_write = journal._write_through
    later = jm.simulate(HEH, run.final, **SETTINGS)
    series = ("times", "positions", "momenta", "total_energy", "dipoles")
    added = dataclasses.replace(later, **{name: getattr(later, name)[1:] for name in series})
    whole = np.concatenate([run.momenta, added.momenta])
    jm.save(path, run)
    before = path.read_bytes()
    when = None
    halfway = False

    def write_half(file, writes):
        plain_write(file, writes[: len(writes) // 2] if halfway else writes)
        if halfway:
            raise InterruptedError

    def read(self, buffer):
        reads.append(1)
        if len(reads) == when:
            with contextlib.suppress(InterruptedError):
                h5md.append(path, added, h5md.Clock(np.arange(11, 21), np.asarray(added.times)))
        return plain_read(self, buffer)

    monkeypatch.setattr(journal.Committed, "readinto", read)
    monkeypatch.setattr(journal, "_write_through", write_half)
    jm.load(path)
    lengths = set()
    moments = np.linspace(1, len(reads), 16, dtype=int)
    for when, halfway in zip(moments, [False, True] * 8, strict=True):  # noqa: B007
        path.write_bytes(before), journal.journal_of(path).unlink(missing_ok=True), reads.clear()
        loaded = jm.load(path)
        lengths.add(len(loaded.times))
        np.testing.assert_allclose(loaded.momenta, whole[: len(loaded.times)], rtol=1e-14)
        np.testing.assert_allclose(loaded.final.momenta, loaded.momenta[-1], rtol=1e-14)
    assert lengths == {11, 21}


def test_streamed_text_is_read_up_to_its_last_whole_frame(tmp_path, run):
    path = tmp_path / "run.xyz"
    jm.simulate_to_file(path, HEH, START, **SETTINGS)
    text = path.read_text()
    for cut in (3, 60, len(text.splitlines()[-1]) + 1):
        path.write_text(text[:-cut])
        with pytest.warns(UserWarning, match="unfinished"):
            np.testing.assert_allclose(jm.load(path).momenta, run.momenta[:10], atol=1e-7)


def test_a_lock_that_is_removed_while_it_is_taken_still_keeps_others_out(tmp_path, monkeypatch):
    path = tmp_path / "run.h5md"
    flock = fcntl.flock
    first = contextlib.ExitStack()
    first.enter_context(journal.sole_writer(path))
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: (first.close(), flock(*arguments)))
    with (
        journal.sole_writer(path),
        pytest.raises(RuntimeError, match="another run"),
        journal.sole_writer(path),
    ):
        pass
