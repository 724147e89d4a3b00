"""Tables on the terminal, and figures on disk."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmag.io.files import whole_file
from jaxmag.plot.axes import field_label as field_label
from jaxmag.plot.axes import legend_below as legend_below
from jaxmag.plot.axes import literal as literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Plain columns, which are never wrapped or cut and so can be piped."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def unused(path: Path, *companions: str) -> Path:
    """A default name that is free, also with each of the suffixes `companions`: name, name-2,
    name-3 and so on.
    """
    candidate, number = path, 1
    while any(name.exists() for name in (candidate, *map(candidate.with_suffix, companions))):
        number += 1
        candidate = path.with_name(f"{path.stem}-{number}{path.suffix}")
    return candidate


def latest(path: Path) -> Path:
    """The last of the default names of `unused` that is taken, or else the first."""
    number = 1
    while path.with_name(f"{path.stem}-{number + 1}{path.suffix}").exists():
        number += 1
    return path if number == 1 else path.with_name(f"{path.stem}-{number}{path.suffix}")


def save_figure(drawing: "Figure", path: Path, overwrite: bool) -> None:
    with whole_file(path, overwrite) as scratch:
        drawing.savefig(scratch)


@contextmanager
def figure(path: Path, overwrite: bool) -> Iterator["Axes"]:
    """An axis to draw on, whose figure is then saved at `path`."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(7.0, 4.5), dpi=150, layout="constrained")
    yield drawing.subplots()
    save_figure(drawing, path, overwrite)


@contextmanager
def resumable(path: Path) -> Iterator[None]:
    """Tell how to go on after an interruption or a full disk."""
    advice = f"What is saved in {path} is safe. Repeat the command with --resume to continue."
    try:
        yield
    except KeyboardInterrupt:
        print(f"\nInterrupted. {advice}", file=sys.stderr)
        raise SystemExit(130) from None
    except OSError as error:
        if error.errno is not None and path.is_file():
            error.add_note(advice)
        raise
