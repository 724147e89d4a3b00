"""The three polarizations of water's infrared spectrum at 0.2 B0 and 300 K, with its harmonic
lines.
"""

import jax
from common import output_folder, panels

import jaxmag as jm

folder = output_folder(__doc__)
water = jm.load_surface("water")
field = 0.2
starts = jm.ensemble(water, temperature=300.0, key=jax.random.key(0), samples=512, field=field)
runs = jm.simulate(
    water,
    starts,
    field=field,
    dt=1.6 * jm.units.fs,
    steps=625,
    propagator=jm.ExactKick(jm.schemes.RK4),
)
lines = jm.infrared_lines(
    water, jm.optimize_geometry(water, starts.positions[0], field=field), field=field
)

figure, ax = panels(1, 1)
figure.set_size_inches(8.0, 4.0)
jm.plot.sticks(lines, jm.plot.polarizations(runs, ax, temperature=300.0), label="harmonic, at rest")
ax.set_xlim(-50.0, 4600.0)
figure.savefig(folder / "water_polarizations.png")
for wavenumber, intensity in zip(*lines, strict=True):
    print(f"{wavenumber:8.1f} cm-1 {intensity:8.2f} km/mol")
