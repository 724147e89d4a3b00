"""Figures. Each function draws on the Matplotlib axis `ax`, or on a new one, and returns it.

The public functions are in the modules `runs`, `spectra`, `lines` and `curves`, which share `axes`.
The other modules compose the whole figures that the commands save.
"""

from jaxmag.plot.curves import charges, energy, losses
from jaxmag.plot.lines import line_map, mode_lines
from jaxmag.plot.runs import energy_error, orbit
from jaxmag.plot.spectra import polarizations, spectrum, spectrum_map, sticks

__all__ = [
    "charges",
    "energy",
    "energy_error",
    "line_map",
    "losses",
    "mode_lines",
    "orbit",
    "polarizations",
    "spectrum",
    "spectrum_map",
    "sticks",
]
