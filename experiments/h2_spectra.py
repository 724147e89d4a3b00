"""Rovibrational spectra of H2 over 20 ps at 0.1 and 1 B0, with and without the screening of the
Lorentz force.
"""

import numpy as np
from common import DT, output_folder, panels

import jaxmag as jm

WINDOWS = {
    0.1: {"all": (-100, 6500), "rotation": (250, 290), "vibration": (4313, 4353)},
    1.0: {"all": (-100, 6500), "libration": (1400, 1700), "vibration": (5900, 6200)},
}
out = output_folder(__doc__)
figure, axes = panels(2, 3)
engine = jm.HartreeFock(["H", "H"], "cc-pVDZ")
# 2.5e-3 hartree, shared among all kinds of motion
momenta = np.array([[1.6, 1.1, 1.0], [-0.8, -1.5, -1.2]])

for field, row in zip((0.1, 1.0), axes, strict=True):
    surface = jm.tabulate(
        engine, field=field, bond_lengths=np.geomspace(0.9, 2.1, 21), angles=6, progress=True
    )
    bare = jm.Model(
        surface.masses, surface.charges, lambda x, b, surface=surface: surface.evaluate(x, b).energy
    )
    start = jm.State(surface.geometry, momenta)
    settings = {"field": field, "dt": 6 * DT, "propagator": jm.ExactKick(jm.schemes.RK4)}
    for name, model in (("screened", surface), ("bare nuclei", bare)):
        run = jm.simulate(model, start, steps=33_334, save_every=2, **settings)
        result = jm.spectrum(run)
        print(
            f"{field:g} B0, {name}: error {run.energy_error:.0e}, lines "
            f"{result.peaks(0.02).wavenumbers.round()} cm-1"
        )
        for ax, (title, limits) in zip(row, WINDOWS[field].items(), strict=True):
            jm.plot.spectrum(result, ax, label=name)
            ax.lines[-1].set_linestyle("-" if model is surface else "--")
            ax.set(xlim=limits, ylim=(1e-12, 1e-6), yscale="log", title=f"{field:g} $B_0$: {title}")
            ax.legend()

    direct, splined = (
        jm.simulate(model, start, steps=167, **settings) for model in (engine, surface)
    )
    print(
        "  on the fly, the first 100 fs agree to "
        f"{np.abs(direct.positions - splined.positions).max():.0e} bohr"
    )
figure.savefig(out / "h2_spectra.png", dpi=85)
