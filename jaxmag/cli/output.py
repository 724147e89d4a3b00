"""Tables on the terminal, the default names of files, and saving figures."""

import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxmag.io.files import whole_file
from jaxmag.plot.axes import Figure

INTERRUPTED = 128 + signal.SIGINT  # the exit code that a shell gives a process ended by Ctrl-C


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Plain columns, which are never wrapped or cut and so can be piped."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def _numbered(path: Path, number: int) -> Path:
    """The default names in their order: name, name-2, name-3 and so on."""
    return path if number == 1 else path.with_name(f"{path.stem}-{number}{path.suffix}")


def unused(path: Path, *companions: str) -> Path:
    """The first default name that is free, also with each of the suffixes `companions`."""
    number = 1
    while True:
        candidate = _numbered(path, number)
        names = [candidate, *map(candidate.with_suffix, companions)]
        if not any(name.exists() for name in names):
            return candidate
        number += 1


def latest(path: Path) -> Path:
    """The last of the default names of `unused` that is taken, or else the first."""
    number = 1
    while _numbered(path, number + 1).exists():
        number += 1
    return _numbered(path, number)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    with whole_file(path, overwrite) as scratch:
        figure.savefig(scratch)


@contextmanager
def resumable(path: Path) -> Iterator[None]:
    """Tell how to go on after an interruption or a full disk."""
    advice = f"What is saved in {path} is safe. Repeat the command with --resume to continue."
    try:
        yield
    except KeyboardInterrupt:
        print(f"\nInterrupted. {advice}", file=sys.stderr)
        raise SystemExit(INTERRUPTED) from None
    except OSError as error:
        if error.errno is not None and path.is_file():
            error.add_note(advice)
        raise
