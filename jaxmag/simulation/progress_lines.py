"""A line of progress, wherever it is read: in a terminal, a notebook's cell or a job's log."""

import dataclasses
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, SupportsFloat, TypeAlias

if TYPE_CHECKING:
    from rich.progress import Progress

# Takes any of the keywords `description`, `total`, `completed` and `advance`, as Rich's
# `Progress.update` does.
Update: TypeAlias = Callable[..., None]

_REFRESH_SECONDS = 0.5
# The wait between two lines of a log is half of the time so far, within these bounds.
_LOG_SECONDS = 5.0
_LONGEST_LOG_SECONDS = 300.0
_BAR_WIDTH = 30  # characters


@dataclasses.dataclass(eq=False)
class _Task:
    """Some work, and how far it has come. The times are those of `time.monotonic`."""

    description: str
    total: float | None = None
    completed: float = 0.0
    began: float = dataclasses.field(default_factory=lambda: time.monotonic())
    # The speed is measured from the first advance on, since the wait for that one is mostly
    # compilation.
    first_advance: tuple[float, float] | None = None  # its time, and what was completed then
    speed: float = 0.0

    def update(
        self,
        description: str | None = None,
        total: SupportsFloat | None = None,
        completed: SupportsFloat | None = None,
        advance: SupportsFloat = 0.0,
    ) -> None:
        if description is not None:
            self.description = description
        if total is not None:
            self.total = float(total)
        if completed is not None:
            self.completed = float(completed)
        if not advance:
            return
        self.completed += float(advance)
        now = time.monotonic()
        if self.first_advance is None:
            self.first_advance = (now, self.completed)
        first_time, first_completed = self.first_advance
        if now > first_time:
            self.speed = (self.completed - first_completed) / (now - first_time)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def text(self, bar_width: int = 0) -> str:
        """Such as "Simulating: 40% after 0:01:10, about 0:01:45 left"."""
        if not self.total:
            return f"{self.description}: {_clock(self.elapsed)} so far"
        fraction = min(1.0, self.completed / self.total)
        filled = round(fraction * bar_width)
        bar = f"{'█' * filled}{'░' * (bar_width - filled)} " if bar_width else ""
        percent = int(100 * fraction + 1e-6)  # rounded down, so that 100% means finished
        text = f"{self.description}: {bar}{percent}% after {_clock(self.elapsed)}"
        if percent < 100 and self.speed > 0.0:
            seconds_left = (self.total - self.completed) / self.speed
            text += f", about {_clock(seconds_left)} left"
        return text


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


@contextmanager
def _repeating(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` now and then from a thread, which goes on while compiled code runs."""
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(_REFRESH_SECONDS):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def line(description: str, kept: bool = True) -> AbstractContextManager[Update]:
    """A line with a clock. One that is not `kept` leaves no last state behind."""
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter:
        return _in_notebook(description)
    # FORCE_COLOR makes Rich take a log for a terminal
    if console.is_interactive and console.file.isatty():
        return _in_terminal(description, kept)
    return _in_log(description, kept)


_on_screen: list["Progress"] = []  # the one display that all lines in a terminal share


@contextmanager
def _in_terminal(description: str, kept: bool) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    with ExitStack() as stack:
        if not _on_screen:
            display = Progress(
                *Progress.get_default_columns(),
                TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )
            _on_screen.append(stack.enter_context(display))
            stack.callback(_on_screen.clear)
        display = _on_screen[0]
        task = display.add_task(description, total=None)
        try:
            yield partial(display.update, task)
        finally:
            own_tasks = [other for other in display.tasks if other.id == task]
            last_state = display.make_tasks_table(own_tasks)
            display.remove_task(task)
            if kept:
                display.console.print(last_state)


@contextmanager
def _in_notebook(description: str) -> Iterator[Update]:
    """One output of plain text that is replaced in place, which every front end can do without
    widgets.
    """
    from IPython.display import DisplayHandle

    task = _Task(description)
    output = DisplayHandle()

    def refresh() -> None:
        output.update({"text/plain": task.text(_BAR_WIDTH)}, raw=True)

    output.display({"text/plain": task.text(_BAR_WIDTH)}, raw=True)
    try:
        with _repeating(refresh):
            yield task.update
    finally:
        refresh()


# The lines of a log that are open: those that are kept, and the command's own, which tells what is
# being compiled.
_kept_lines: list[_Task] = []
_remarks: list[_Task] = []


def _write_to_log(text: str) -> None:
    with suppress(OSError, ValueError):  # a log that is full or closed is no reason to end the work
        # in one write, since threads share the log
        print(f"{text}\n", end="", file=sys.stderr, flush=True)


@contextmanager
def _in_log(description: str, kept: bool) -> Iterator[Update]:
    """A whole plain line now and then.

    One that is not `kept` is only a remark on any other that is open.
    """
    task = _Task(description)
    due = _LOG_SECONDS  # of the task's own time

    def write_if_due() -> None:
        nonlocal due
        if not kept and _kept_lines:
            due = task.elapsed + _LOG_SECONDS
        elif task.elapsed >= due:
            text = task.text()
            if kept and not task.first_advance:
                text += "".join(f" ({remark.description})" for remark in _remarks)
            _write_to_log(text)
            wait = min(max(_LOG_SECONDS, task.elapsed / 2), _LONGEST_LOG_SECONDS)
            due = task.elapsed + wait

    open_lines = _kept_lines if kept else _remarks
    open_lines.append(task)
    try:
        with _repeating(write_if_due):
            yield task.update
    finally:
        open_lines.remove(task)
        if kept:
            _write_to_log(task.text())
