"""A second writer is refused, also where the file system has no locks, or locks that do not reach
another host.
"""

import errno
import fcntl
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

import h5py
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.io import journal, lease
from jaxmag.io.runs import h5md
from tests.support import HEH, SHORT, START, assert_identical

SETTINGS = SHORT | {"field": 10.0}
LONGER = SETTINGS | {"steps": 480}


@pytest.fixture(params=["ENOSYS", "no fcntl"])
def without_flock(request, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if request.param == "ENOSYS":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    else:
        monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(lease, "_HEARTBEAT_SECONDS", 0.01)
    monkeypatch.setattr(lease, "_MISSED_HEARTBEATS", 10_000)


def before_the_first_append(monkeypatch, intrude):
    append = h5md.append

    def after_an_intruder(*arguments):
        monkeypatch.setattr(h5md, "append", append)
        intrude()
        append(*arguments)

    monkeypatch.setattr(h5md, "append", after_an_intruder)


def assert_is_the_unbroken_run(path):
    jm.simulate_to_file(path.with_name("unbroken.h5md"), HEH, START, **LONGER)
    assert_identical(jm.load(path), jm.load(path.with_name("unbroken.h5md")))
    assert {file.name for file in path.parent.iterdir()} == {path.name, "unbroken.h5md"}


def test_without_locks_the_second_run_is_refused(without_flock, monkeypatch, tmp_path):
    path = jm.simulate_to_file(tmp_path / "run.h5md", HEH, START, **SETTINGS).path

    def second_run():
        with pytest.raises(RuntimeError, match="another run is writing"):
            jm.simulate_to_file(path, HEH, START, resume=True, **LONGER)

    before_the_first_append(monkeypatch, second_run)
    assert jm.simulate_to_file(path, HEH, START, resume=True, **LONGER).frames == 21
    assert_is_the_unbroken_run(path)


def test_where_each_host_has_its_own_locks_the_run_that_was_overtaken_stops(monkeypatch, tmp_path):
    path = jm.simulate_to_file(tmp_path / "run.h5md", HEH, START, **SETTINGS).path
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: None)
    before_the_first_append(
        monkeypatch, lambda: jm.simulate_to_file(path, HEH, START, resume=True, **LONGER)
    )
    with pytest.raises(
        RuntimeError, match=r"another run is writing.*21 frames, where this run left 11"
    ):
        jm.simulate_to_file(path, HEH, START, resume=True, **LONGER)
    assert_is_the_unbroken_run(path)


def test_without_locks_a_second_tabulation_is_refused(without_flock, tmp_path):
    path = tmp_path / "table.json"
    with journal.sole_writer(path), pytest.raises(RuntimeError, match="another run is writing"):
        jm.tabulate(jm.HartreeFock("H H", "sto-3g"), field=0.1, path=path, resume=True)
    assert not list(tmp_path.iterdir())


def test_the_lease_of_a_killed_run_is_taken_over(without_flock, monkeypatch, tmp_path):
    monkeypatch.setattr(lease, "_MISSED_HEARTBEATS", 3)
    (tmp_path / ".run.h5md.lease").write_text("the token of a process that is gone")
    jm.simulate_to_file(tmp_path / "run.h5md", HEH, START, resume=True, **LONGER)
    assert_is_the_unbroken_run(tmp_path / "run.h5md")


def test_of_those_who_ask_at_once_one_gets_the_lease(without_flock, tmp_path):
    claims = [lease.leased(tmp_path / "lease") for _ in range(6)]
    with ThreadPoolExecutor(len(claims)) as pool:
        granted = list(pool.map(lambda claim: claim.__enter__(), claims))
    for claim in claims:
        claim.__exit__(None, None, None)
    assert sum(granted) == 1 and not list(tmp_path.iterdir())


def test_a_run_records_the_basis_set_exchange_and_names_it_when_the_model_has_changed(tmp_path):
    start = jm.State([[0, 0, 0], [0, 0, 1.4]], np.zeros((2, 3)))
    arguments = {
        "model": jm.HartreeFock("H H", "sto-3g"),
        "start": start,
        "field": 0.1,
        "dt": 1.0,
        "resume": True,
    }
    path = jm.simulate_to_file(tmp_path / "run.h5md", steps=1, **arguments).path
    versions = jm.load_settings(path)["versions"]
    assert versions["basis-set-exchange"] == metadata.version("basis-set-exchange")

    with h5py.File(path, "r+") as file:
        file["parameters/versions"][()] = json.dumps(versions | {"basis-set-exchange": "0.8"})
        file["restart/energy"][()] += 1e-5
    with pytest.raises(ValueError, match=r"another model.*begun with basis-set-exchange 0\.8"):
        jm.simulate_to_file(path, steps=2, **arguments)
