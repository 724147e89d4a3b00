"""How long compiled work is cut into chunks by the clock.

Python hears no Ctrl-C and moves no progress bar while a compiled loop runs. So a long loop is
called in chunks, each sized from the speed of the one before. No result may depend on the cuts.
"""

# Tuned: soon enough for whoever waits, and long against the cost of a call.
CHUNK_SECONDS = 0.5
_CLOCK_RESOLUTION = 1e-6  # seconds; a coarse clock can report that a chunk took no time


def next_chunk_size(last_size: int | float, last_seconds: float) -> float:
    """How much work takes `CHUNK_SECONDS`, if `last_size` of it took `last_seconds`.

    The unit of work is the caller's, such as steps. So is the rounding.
    """
    work_per_second = last_size / (last_seconds + _CLOCK_RESOLUTION)
    return work_per_second * CHUNK_SECONDS
