"""Writing a file whole or not at all, and reading small JSON documents."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from jaxmag.io.text import read_text


def refuse_existing(path: Path, overwrite: bool, remedy: str = "") -> None:
    """Raise unless `path` may be written. `remedy` adds to the advice, as in "resume it, "."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name a file")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(
            f"{path} already exists. Choose another name, {remedy}or ask to overwrite it"
        )


def sync_folder(folder: Path) -> None:
    """Make a new or removed name survive a loss of power, where the system allows it."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError:
        return
    try:
        with suppress(OSError):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def whole_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """A scratch file to fill, which takes the place of `path` only once it is complete."""
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        refuse_existing(path, overwrite)
        os.replace(scratch, path)
        sync_folder(path.parent)
    except OSError as error:
        if error.errno is None:
            raise
        # under the name that the user knows
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


def write_document(path: Path, kind: str, version: int, content: dict, overwrite: bool) -> None:
    """Write `content` as JSON with one line for each key, below its `kind` and `version`."""
    entries = {"format": f"jaxmag {kind}", "version": version, **content}
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in entries.items()
    ]
    with whole_file(path, overwrite) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def write_columns(path: Path, columns: Mapping[str, ArrayLike], overwrite: bool) -> None:
    """Write numbers as CSV, with a row for each element of the `columns` broadcast together."""
    broadcast = np.broadcast_arrays(*map(np.asarray, columns.values()))
    rows = np.column_stack([column.ravel() for column in broadcast])
    with whole_file(path, overwrite) as scratch:
        np.savetxt(scratch, rows, "%.13g", ",", header=",".join(columns), comments="")


def check_version(path: Path, version: object, newest: int) -> None:
    """Raise unless a file's format `version` is from 1 to `newest`."""
    if type(version) is not int or version < 1:
        raise ValueError(f"{path}: the version must be a whole number from 1 on, got {version!r}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this jaxmag reads up to {newest}: upgrade "
            "jaxmag"
        )


@contextmanager
def read_document(path: Path, kind: str, newest: int) -> Iterator[dict]:
    """The content of a file from `write_document`, of this `kind` and up to the `newest` version.

    Errors raised while it is interpreted are put down to the file.
    """

    def without_repeats(pairs: list[tuple[str, object]]) -> dict:
        content = dict(pairs)
        if len(content) < len(pairs):
            raise ValueError(f"{path}: an entry appears twice")
        return content

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError(f"{path}: not a jaxmag {kind} file: it is nested too deeply") from None
    if not isinstance(content, dict) or content.get("format") != f"jaxmag {kind}":
        raise ValueError(
            f'{path} is not a {kind} file: it lacks the entry "format": "jaxmag {kind}"'
        )
    check_version(path, content.get("version"), newest)
    try:
        yield content
    except KeyError as error:
        raise ValueError(f"{path}: the entry {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
