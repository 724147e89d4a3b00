"""What the library and the command line tell each other about a wait: what is compiled, and what
may end it.
"""

from collections.abc import Callable

ENGINE = "Compiling the integrals, which only the first use needs"

listeners: list[Callable[[str, bool], None]] = []
# the signals besides SIGINT whose handlers raise KeyboardInterrupt
other_interrupts: set[int] = set()


def announce(work: str, begins: bool) -> None:
    """Tell whoever listens that a compiler begins or ends its `work`."""
    for listener in listeners:
        listener(work, begins)
