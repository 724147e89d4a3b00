"""Telling whoever listens that a compiler is at work. The command line does, and shows it."""

from collections.abc import Callable

ENGINE = "Compiling the integrals, which only the first use needs"

listeners: list[Callable[[str, bool], None]] = []


def announce(work: str, begins: bool) -> None:
    for listener in listeners:
        listener(work, begins)
