"""What one table at every field, the paper's approximation, does to the lines of HeH+ between 0 and
1 B0.
"""

import warnings

import numpy as np
from common import DT, output_folder, panels, standard_start

import jaxmag as jm

out = output_folder(__doc__)
figure, axes = panels(1, 3)
table = jm.heh_plus()
surface = jm.load_surface("HeH+")
fields = np.linspace(0.0, 1.0, 21)
ACROSS = np.outer([0.0, 1.4], [1.0, 0.0, 0.0])
ALONG = np.outer([0.0, 1.4], [0.0, 0.0, 1.0])
CASES = (
    ("one table, across the field", table, ACROSS, "C1--"),
    ("every field, across it", surface, ACROSS, "C0-"),
    ("every field, along it", surface, ALONG, "C2-"),
)

print(f"{'':<28} bond (bohr) and lines (cm-1) at 1 B0; a negative line is an unstable tilt")
for label, model, start, style in CASES:
    lines = []
    for field in fields:
        lowest = jm.optimize_geometry(model, start, field=field)
        # across the field the molecule is on a saddle
        with warnings.catch_warnings(action="ignore"):
            lines.append(jm.normal_modes(model, lowest, field=field).wavenumbers)
    lines = np.array(lines)
    print(f"{label:<28} {np.linalg.norm(lowest[1] - lowest[0]):.4f}  {lines[-1].round(1)}")
    print(f"{'':<28} stretch at 0, 0.1, 0.2 and 0.5 B0: {lines[[0, 2, 4, 10], -1].round(1)}")
    axes[0].plot(fields, lines[:, -1], style, label=label)
    axes[1].plot(fields, lines[:, -3:-1], style)

for label, model, _, style in CASES[:2]:
    start = jm.State(jm.optimize_geometry(model, ACROSS, field=1.0), standard_start().momenta)
    result = jm.spectrum(jm.simulate(model, start, field=1.0, dt=DT, steps=48_000, save_every=24))
    jm.plot.spectrum(result, axes[2], label=label)
    axes[2].lines[-1].set(color=style[:2], linestyle=style[2:])

axes[0].set(xlabel="Field ($B_0$)", ylabel="Wavenumber (cm$^{-1}$)", title="The harmonic stretch")
axes[1].set(
    xlabel="Field ($B_0$)",
    ylabel="Wavenumber (cm$^{-1}$)",
    title="The next two lines: gyrations, or librations",
)
axes[2].set(
    xlim=(-100, 4500), yscale="log", ylim=(1e-12, 1e-5), title="A run in the plane at 1 $B_0$"
)
axes[0].legend()
axes[2].legend()
figure.savefig(out / "one_table.png", dpi=85)
