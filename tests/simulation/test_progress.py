"""Progress shows while the work goes on: in a log, in a terminal, and in a real Jupyter kernel."""

import io
import re
import sys
import threading
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

from jaxmag.simulation import progress_lines
from jaxmag.simulation.progress import commentary, counter
from tests.support import ROOT


class Log(io.StringIO):
    """Standard error in a file, which a test can wait for."""

    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            super().write(text)
            self.changed.notify_all()

    def wait_for(self, pattern):
        with self.changed:
            assert self.changed.wait_for(lambda: re.search(pattern, self.getvalue()), 60), (
                self.getvalue()
            )


@pytest.fixture
def clock(monkeypatch):
    """Its time moves only when a test sets it."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress_lines, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress_lines, "_REFRESH_SECONDS", 0.001)
    return clock


def test_a_log_gets_plain_lines_while_the_work_goes_on(clock, monkeypatch):
    log = Log()
    monkeypatch.setattr(sys, "stderr", log)
    monkeypatch.setenv("FORCE_COLOR", "1")
    with commentary("Computing", shown=True, kept=False) as tell:
        tell("Compiling")
        clock.now = 6.0
        log.wait_for("Compiling")
        with counter("Simulating", 1000, shown=True) as count:
            clock.now = 66.0
            log.wait_for("Simulating")
            count(100)
            clock.now = 76.0
            count(200)
            clock.now = 106.0
            log.wait_for("30%")
            count(700)
    assert log.getvalue().splitlines() == [
        "Compiling: 0:00:06 so far",
        "Simulating: 0:01:00 so far (Compiling)",
        # 700 at 20 a second, whatever the compilation took
        "Simulating: 30% after 0:01:40, about 0:00:35 left",
        "Simulating: 100% after 0:01:40",
    ]


def test_unfinished_work_is_not_rounded_up_and_a_closed_log_stops_nothing(clock, monkeypatch):
    log = Log()
    monkeypatch.setattr(sys, "stderr", log)
    with counter("Fields", 1000, shown=True, done=990) as count:
        count(9)
    assert log.getvalue() == "Fields: 99% after 0:00:00\n"
    with counter("Fields", 2, shown=True):
        log.close()


def test_a_terminal_gets_one_display_for_nested_lines(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with commentary("Computing", shown=True, kept=False), counter("Fields", 4, shown=True) as count:
        count(4)
    assert (
        "\x1b[" in terminal.getvalue()
        and "100%" in terminal.getvalue()
        and "after" not in terminal.getvalue()
    )


# The model holds the run up until the test has seen some progress, so none of this depends on the
# machine's speed.
CELL = """
import pathlib, time, jax, jax.numpy as jnp, numpy as np, jaxmag as jm
from jaxmag.compiler.callback import on_host
jax.config.update("jax_enable_x64", True)

def spring(x):
    deadline = time.monotonic() + 60
    while x[0] > 15.0 and not pathlib.Path("seen").exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(0.1 * (x[0] > 0.0 and not pathlib.Path("seen").exists()))
    return np.zeros(4)

class Free:
    masses, charges, differentiable_forces = [1.0], [0.0], False
    def evaluate(self, positions, field):
        found = on_host(spring, jnp.ravel(positions), 4)
        return jm.Evaluation(found[0], found[None, 1:])

jm.simulate(Free(), jm.State([[0, 0, 0]], [[1, 0, 0]]), field=0.0, dt=1.0, steps=20, progress=True)
"""


@pytest.mark.slow
def test_a_kernel_shows_progress_during_a_run_without_widgets(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    shown = []

    class Watching(NotebookClient):
        def process_message(self, message, *arguments):
            if message["msg_type"] == "update_display_data":
                shown.append(message["content"]["data"]["text/plain"])
                if re.search(r" [1-9]\d?% ", shown[-1]):
                    (tmp_path / "seen").touch()
            return super().process_message(message, *arguments)

    sources = ["import sys; sys.modules['ipywidgets'] = None", CELL]
    notebook = nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_code_cell(source) for source in sources]
    )
    Watching(notebook, kernel_name="python3", resources={"metadata": {"path": tmp_path}}).execute()
    bar, result = notebook.cells[1].outputs  # and so no warning
    assert (tmp_path / "seen").exists(), shown
    assert "100%" in bar.data["text/plain"] and result.data["text/plain"].startswith(
        "Trajectory: 1 atom, 21 frames"
    )
