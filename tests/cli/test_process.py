"""A command as a job: ended by SIGTERM, and with a cache that a full disk has spoilt."""

import errno
import itertools
import signal
import threading
import warnings

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxmag as jm
from jaxmag.cli import cache, process
from jaxmag.compiler.callback import on_host
from jaxmag.io import journal
from jaxmag.io.runs import h5md
from tests.support import TRAP_START, assert_identical, python

MAIN = "from jaxmag.cli import main; main()"


def terminating(function):
    def first_sigterm(*arguments, **keywords):
        signal.raise_signal(signal.SIGTERM)
        return function(*arguments, **keywords)

    return first_sigterm


def test_a_run_that_is_terminated_in_a_write_says_how_to_go_on(command, monkeypatch):
    line = "run heh.csv --field 0.1 --temperature 300 --steps 240 --save-every 24 --out"
    with monkeypatch.context() as patch:
        patch.setattr(h5md, "append", None)  # the signal must end the run before its first chunk
        patch.setattr(journal, "_read_journal", terminating(journal._read_journal))
        code, printed = command(f"{line} parts.h5md")
    assert code == 143 and "--resume" in printed and printed.endswith("Ended by SIGTERM.\n")
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert command(f"{line} parts.h5md --resume")[0] == command(f"{line} whole.h5md")[0] == 0
    assert_identical(jm.load("parts.h5md"), jm.load("whole.h5md"))


@pytest.mark.parametrize(
    "line",
    [
        "modes water",
        "levels HeH+-wide",
        "infrared water",
        "fit h2.xyz --basis sto-3g --fields 0:0.1 --out fit.json",
        "tabulate h2.xyz --basis sto-3g --field 0.1 --out table.json",
        "properties h2.xyz --basis sto-3g",
        "sweep",
        "tune --field 1",
    ],
)
def test_every_command_says_that_it_was_terminated(line, command, monkeypatch):
    monkeypatch.setattr(cache, "keep_all_compilations", terminating(cache.keep_all_compilations))
    assert command(line) == (143, "Ended by SIGTERM.\n")


def test_sigterm_reaches_a_model_outside_jax_where_ctrl_c_is_ignored(request, unoptimized):
    earlier = signal.signal(signal.SIGINT, signal.SIG_IGN)  # as in a job in the background
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    calls = itertools.count(1)

    def spring(positions):
        if next(calls) == 20:
            signal.raise_signal(signal.SIGTERM)
        return np.append(0.5 * positions @ positions, -positions)

    class Outside:
        masses, charges, differentiable_forces = [1.0], [1.0], False

        def evaluate(self, positions, field):
            found = on_host(spring, positions.ravel(), 4)
            return jm.Evaluation(found[0], found[None, 1:])

    with pytest.raises(SystemExit, match="143"), process.interrupted_by_sigterm():
        jm.simulate(Outside(), TRAP_START, field=1.0, dt=0.1, steps=3000, save_every=3000)
    assert next(calls) <= 22


def test_a_command_that_does_not_stop_is_ended_and_a_second_signal_spares_its_saving(monkeypatch):
    ended = threading.Event()
    monkeypatch.setattr(process, "_GRACE_SECONDS", 0.0)
    monkeypatch.setattr(process, "_exit_at_once", ended.set)
    saved = False
    with pytest.raises(SystemExit, match="143"), process.interrupted_by_sigterm():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        saved = ended.wait(60)
    assert saved


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_the_log_of_a_job_shows_progress_and_ends_with_the_advice(tmp_path):
    line = "run HeH+ --field 0.1 --temperature 300 --steps 2000000000 --save-every 100000"
    job = python(MAIN, *line.split(), "--out", tmp_path / "run.h5md")
    try:
        assert any(" left" in printed for printed in job.stderr)
        job.terminate()
        rest = job.communicate(timeout=120)[1]
    finally:
        job.kill()
    assert job.returncode == 143 and "--resume" in rest and "Traceback" not in rest
    assert len(jm.load(tmp_path / "run.h5md").times) > 1


@pytest.fixture
def cache_folder(tmp_path):
    """An empty cache that keeps every compilation."""
    settings = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    earlier = {name: getattr(jax.config, name) for name in settings}

    def use(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    use(settings)
    yield tmp_path
    use(earlier)


def compile_anew(size):
    """A new function each time, which JAX can know only from the cache on disk."""
    assert jax.jit(lambda x: 3.0 * x)(np.ones(size)).tolist() == [3.0] * size


@pytest.mark.parametrize("kept_share", [0.0, 0.5])
def test_cut_off_entries_are_replaced_in_silence(kept_share, cache_folder):
    for size in (2, 3, 4):
        compile_anew(size)
    whole, *cut_off = cache_folder.glob("jit__lambda*-cache")
    written_at = whole.stat().st_mtime_ns
    for entry in cut_off:
        entry.write_bytes(entry.read_bytes()[: int(kept_share * entry.stat().st_size)])

    with warnings.catch_warnings(record=True) as shown:
        for size in (2, 3, 4):
            with cache.mending():
                compile_anew(size)
        warnings.simplefilter("always")
        for size in (2, 3, 4):
            compile_anew(size)  # JAX itself now finds no fault
    assert not shown and len(cut_off) == 2
    assert all(entry.exists() for entry in cut_off) and whole.stat().st_mtime_ns == written_at


def test_a_cache_that_cannot_be_written_is_reported_once(cache_folder, monkeypatch):
    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("jax._src.lru_cache.LRUCache.put", full_disk)
    with warnings.catch_warnings(record=True) as shown, cache.mending():
        for size in (2, 3):
            compile_anew(size)
    assert (
        len(shown) == 1
        and "changes no result" in str(shown[0].message)
        and "No space" in str(shown[0].message)
    )
