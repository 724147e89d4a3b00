"""What the library and the command line tell each other about a wait.

The library says what it is compiling, and the command line which signals may end the wait.
"""

from collections.abc import Callable

ENGINE = "Compiling the integrals, which only the first use needs"

# Each is called with the words for a piece of work, and whether that begins or ends.
listeners: list[Callable[[str, bool], None]] = []
# the signals besides SIGINT whose handlers raise KeyboardInterrupt
other_interrupts: set[int] = set()


def announce(work: str, begins: bool) -> None:
    """Tell whoever listens that a compiler begins or ends its `work`."""
    for listener in listeners:
        listener(work, begins)
