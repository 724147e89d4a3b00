"""Units, each as its value in atomic units: multiply to convert in, divide to convert out.

    dt = 0.1 * units.fs
    wavenumber = angular_frequency / units.inverse_cm

The values are CODATA 2018. They are written out so that a run does not change with the installed
SciPy.
"""

fs = 1e-15 / 2.4188843265857e-17
ps = 1000.0 * fs
angstrom = 1.0 / 0.529177210903
tesla = 1.0 / 2.35051756758e5
amu = 1822.888486209
eV = 1.0 / 27.211386245988
kJ_per_mol = 1.0 / 2625.4996394799
kelvin = 3.1668115634556e-6  # Boltzmann's constant times one kelvin
inverse_cm = 1.0 / 219474.6313632
debye = 1.0 / 2.541746473
MHz = inverse_cm / 29979.2458  # Planck's constant times one megahertz
# an infrared intensity, whose atomic unit is e^2 per electron mass
km_per_mol = 1.0 / (974.8801 * amu)
