"""The files of one command's result: what made them, and how they replace an earlier result."""

import hashlib
import os
import platform
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.io.files import read_document, refuse_existing, write_document
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.interface import AbstractModel
from jaxmag.models.names import formula, method_name
from jaxmag.version import __version__

_KIND = "provenance"
_VERSION = 1
_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_PICTURE_HEADER = 256  # bytes, within which a PNG names the program that wrote it


class _Provenance(NamedTuple):
    """What a provenance file holds: the main file, the commands, and SHA-256 digests by name."""

    result: str
    commands: list[str]
    digests: dict[str, str]


class Results:
    """The files that one command writes.

    Make this before the work, so that it refuses a name at once, and write within `recording`:

        results = Results([out / "levels.csv", out / "lines.png"], overwrite=overwrite)
        ...  # the computation
        with results.recording(model):
            ...  # write the files, each through `whole_file`

    `files` are all that the command may write, the main one first. What made them goes into a file
    beside that one, here `levels.provenance.json`: the command, the model and the versions. So
    commands can share a folder.

    Nothing is touched until a new file has been written, so a computation that fails loses nothing.
    From then on, the files of the earlier result that were not written again are removed. A file
    that jaxmag did not write, or that was changed since, is never removed; nor is one that the
    command line names, which may be an input.

    A command that saves as it goes does its work within `recording`, and calls `record` after each
    save. It passes `resume=True` if it is continuing a result that exists: then nothing is refused
    or removed. `remedy` adds to the refusal, as in "resume it, ".
    """

    def __init__(
        self, files: Sequence[Path], *, overwrite: bool, resume: bool = False, remedy: str = ""
    ) -> None:
        self.files = list(files)
        self.provenance = _provenance_of(self.files[0])
        self._overwrite = overwrite
        self._resume = resume
        self._earlier = _read_provenance(self.provenance)
        self._model: dict[str, object] = {}
        self._stamps_before = {path: _stamp(path) for path in self.files}
        for path in self.files:
            refuse_existing(path, overwrite or resume, remedy)
        if self._earlier is None:
            refuse_existing(self.provenance, overwrite, remedy)

    @contextmanager
    def recording(
        self, model: AbstractModel | dict[str, object], positions: Real | None = None
    ) -> Iterator[None]:
        """Call `record` at the end, also after an error or Ctrl-C.

        `positions` tell isomers apart, for a model without a geometry. A dict stands in for a model
        that is not at hand, such as that of a saved run.
        """
        self.describe(model, positions)
        try:
            yield
        except BaseException:
            with suppress(OSError):  # a full disk must not hide the first error
                self.record()
            raise
        self.record()

    def describe(
        self, model: AbstractModel | dict[str, object], positions: Real | None = None
    ) -> None:
        """Note the model of the result. One that is made while `recording` replaces the first."""
        self._model = model if isinstance(model, dict) else _model_entry(model, positions)

    def written(self) -> list[Path]:
        """Those of `files` that this command has written so far."""
        return [
            path for path in self.files if _stamp(path) not in (None, self._stamps_before[path])
        ]

    def record(self) -> None:
        """If anything was written, remove the rest of the earlier result, and note what made it."""
        written = self.written()
        if not written:
            return
        left_over = [path for path in self._earlier_files() if not any(map(path.samefile, written))]
        commands = [shlex.join(["jaxmag", *sys.argv[1:]])]
        if self._resume:
            written += left_over
            commands = [*self._earlier.commands, *commands] if self._earlier else commands
        elif self._overwrite:
            for path in left_over:
                if not _is_on_command_line(path):
                    path.unlink()

        digests = {self._name(path): _digest(path) for path in written}
        content = {
            "result": self.files[0].name,
            "commands": commands,
            "model": self._model,
            "versions": _versions(),
            "sha256": digests,
        }
        write_document(self.provenance, _KIND, _VERSION, content, overwrite=True)

    def _name(self, path: Path) -> str:
        """A file's bare name if it lies beside the provenance file, and otherwise its path."""
        is_beside = path.parent.resolve() == self.provenance.parent.resolve()
        return path.name if is_beside else str(path.resolve())

    def _earlier_files(self) -> list[Path]:
        """The files of the earlier result that are still as jaxmag wrote them."""
        if self._earlier is None:
            # Up to version 0.2 there was no provenance file, and a result is known by the names of
            # its files.
            had_result = self._stamps_before[self.files[0]] is not None
            return [
                path
                for path in self.files
                if had_result and path.is_file() and _could_be_ours(path)
            ]

        unchanged = []
        for name, digest in self._earlier.digests.items():
            path = self.provenance.parent / name
            is_beside = path.name == name
            if is_beside and path.is_file() and _digest(path) == digest:
                unchanged.append(path)
        return unchanged


def _provenance_of(main_file: Path) -> Path:
    """The provenance file of a result.

    For a.csv it is a.provenance.json, or a.csv.provenance.json if a.json has taken that name.
    """
    usual = main_file.with_suffix(".provenance.json")
    distinct = main_file.with_name(f"{main_file.name}.provenance.json")
    owner = _read_provenance(usual)
    is_taken = owner is not None and owner.result != main_file.name
    return distinct if is_taken or distinct.exists() else usual


def _is_on_command_line(path: Path) -> bool:
    values = [word.partition("=")[2] if word.startswith("--") else word for word in sys.argv[1:]]
    return any(os.path.isfile(value) and path.samefile(value) for value in values)


def _read_provenance(path: Path) -> _Provenance | None:
    """None if there is no such file, or it is not one of ours."""
    try:
        with read_document(path, _KIND, _VERSION) as content:
            return _Provenance(
                content["result"], list(content["commands"]), dict(content["sha256"])
            )
    except (OSError, ValueError):
        return None


def _stamp(path: Path) -> tuple[int, int, int] | None:
    """What changes when a file is replaced or added to; None if there is no file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _could_be_ours(path: Path) -> bool:
    """False for a picture that Matplotlib did not draw."""
    if path.suffix != ".png":
        return True
    with open(path, "rb") as file:
        return b"Matplotlib" in file.read(_PICTURE_HEADER)


def _model_entry(model: AbstractModel, positions: Real | None) -> dict[str, object]:
    entry: dict[str, object] = {
        "molecule": formula(model, positions),
        "method": method_name(model),
        "description": model.describe(),
        "symbols": model.symbols,
        "masses_u": (np.asarray(model.masses) / units.amu).tolist(),
    }
    if isinstance(model, AbstractAbInitio):  # the exchange revises its sets
        entry["basis-set-exchange"] = metadata.version("basis-set-exchange")
    return entry


def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {"jaxmag": __version__, "python": platform.python_version(), **packages}
