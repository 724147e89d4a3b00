"""The `jaxmag` command: arguments, tables and progress, but no physics and no drawing.

Each command is the function of its name in the module of its name; `properties` is a short one to
begin with. Its parameters are its options, and its docstring is its help. The commands share:

- `parse`: numbers with units, lists and grids, as people type them.
- `options`, `molecule`, `plans` and `surface_fields`: common options, and the propagator, model,
  time step and fields that they choose.
- `output`, `caveats` and `results`: tables, what is said of a model, and the files of a result.
- `command_line`, `process` and `cache`: what happens before and around every command.
"""

import atexit
import gc
import io
import os
import sys
import warnings
from contextlib import nullcontext
from typing import Annotated

import typer

from jaxmag.cli.command_line import Command
from jaxmag.cli.fit import fit
from jaxmag.cli.infrared import infrared
from jaxmag.cli.levels import levels
from jaxmag.cli.modes import modes
from jaxmag.cli.process import running_a_command
from jaxmag.cli.properties import properties
from jaxmag.cli.run import run
from jaxmag.cli.spectrum import spectrum
from jaxmag.cli.sweep import sweep
from jaxmag.cli.tabulate import tabulate
from jaxmag.cli.tune import tune
from jaxmag.version import __version__

app = typer.Typer(
    help="Molecular dynamics in a magnetic field. Start with `jaxmag sweep`, `jaxmag modes` or "
    "`jaxmag levels`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (modes, levels, infrared, fit, tabulate, properties, run, spectrum, sweep, tune):
    app.command(cls=Command)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxmag {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Show the version and exit.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def _escape_what_cannot_be_encoded() -> None:
    """Print a character that the terminal's or the log's encoding lacks as an escape."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command.

    A mistake ends in one message and a non-zero exit; JAXMAG_DEBUG=1 shows the traceback.
    """
    _escape_what_cannot_be_encoded()
    warnings.showwarning = _show_warning
    # the imports are here to stay, and searching them for garbage, now and at the exit, is slow
    gc.freeze()
    atexit.register(gc.freeze)
    gc.set_threshold(50_000)  # tracing and the later imports also make many objects that stay
    only_informs = len(sys.argv) < 2 or bool({"-h", "--help", "--version"} & set(sys.argv))
    try:
        with nullcontext() if only_informs else running_a_command():
            app(prog_name="jaxmag")
    except (ValueError, TypeError, RuntimeError, OSError, MemoryError) as error:
        if os.environ.get("JAXMAG_DEBUG"):
            raise
        cause = str(error)
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        print(f"Error: {cause}", file=sys.stderr)
        for note in vars(error).get("__notes__", ()):
            print(note, file=sys.stderr)
        sys.exit(1)
