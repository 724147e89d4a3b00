"""Windows, and the transform of a time derivative through one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The weights of the cosines. The strongest side lobes are 6e-10 and 7e-4 times as high as their
# line.
_WINDOWS = {"blackman-harris": (0.35875, 0.48829, 0.14128, 0.01168), "hann": (0.5, 0.5)}


class Window(NamedTuple):
    """A window's `values` at each frame, their `slopes` per frame, and the `length` to which a
    series is padded.

    For a series x that vanishes at both ends, partial integration gives the transform F of its
    derivative from x alone, with none of the error of a finite difference: F[w x'] = i omega F[w x]
    - F[w' x].
    """

    values: Float[np.ndarray, " frames"]
    slopes: Float[np.ndarray, " frames"]
    length: int

    @property
    def frequencies(self) -> Float[np.ndarray, " points"]:
        """In radians per frame."""
        return 2.0 * np.pi * np.fft.rfftfreq(self.length)


def check_window(name: str) -> None:
    if name not in _WINDOWS:
        raise ValueError(f"window must be one of {', '.join(_WINDOWS)}, got {name!r}")


def window_of(name: str, frames: int) -> Window:
    """The padding doubles the series, so that its autocorrelation does not wrap around."""
    from scipy.fft import next_fast_len

    orders = np.arange(len(_WINDOWS[name]))
    weights, rates = (-1.0) ** orders * _WINDOWS[name], 2.0 * np.pi * orders / (frames - 1)
    phases = np.outer(np.arange(frames), rates)
    return Window(
        np.cos(phases) @ weights,
        -np.sin(phases) @ (rates * weights),
        2 * next_fast_len(frames, real=True),
    )
