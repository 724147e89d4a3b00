"""Figures. Each function draws on the Matplotlib axis `ax`, or on a new one, and returns it."""

from jaxmag.plot.curves import charges, energy, losses
from jaxmag.plot.runs import energy_error, orbit
from jaxmag.plot.spectra import polarizations, spectrum, spectrum_map, sticks

__all__ = [
    "charges",
    "energy",
    "energy_error",
    "losses",
    "orbit",
    "polarizations",
    "spectrum",
    "spectrum_map",
    "sticks",
]
