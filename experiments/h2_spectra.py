"""Rovibrational spectra of H2 over 20 ps at 0.1 and 1 B0, with and without the screening of the Lorentz force."""

import numpy as np
from common import DT, output_folder, panels

import jaxmag as jm

out, (figure, axes) = output_folder(__doc__), panels(2, 2)
engine = jm.HartreeFock(["H", "H"], "cc-pVDZ")
momenta = np.array([[1.6, 1.1, 1.0], [-0.8, -1.5, -1.2]])  # 2.5e-3 hartree, shared among all kinds of motion

for field, row in zip((0.1, 1.0), axes, strict=True):
    surface = jm.tabulate(engine, field=field, bond_lengths=np.geomspace(0.9, 2.1, 21), angles=6, progress=True)
    bare = jm.Model(surface.masses, surface.charges, lambda x, b, surface=surface: surface.evaluate(x, b).energy)
    start = jm.State(surface.geometry, momenta)
    settings = {"field": field, "dt": 6 * DT, "propagator": jm.ExactKick(jm.schemes.RK4)}
    for name, model in (("screened", surface), ("bare nuclei", bare)):
        run = jm.simulate(model, start, steps=33_334, save_every=2, **settings)
        result = jm.spectrum(run)
        print(
            f"{field:g} B0, {name}: error {run.energy_error:.0e}, lines {result.peaks(0.02).wavenumbers.round()} cm-1"
        )
        stretch = jm.normal_modes(surface, surface.geometry, field=field).wavenumbers[-1]
        for ax, limits, title in zip(
            row, ((0, 2000), (stretch - 1300, stretch + 1100)), ("rotation", "vibration"), strict=True
        ):
            jm.plot.spectrum(result, ax, label=name)
            ax.set(
                xlim=limits,
                yscale="log",
                ylim=(1e-12, 1e-6),
                title=f"{field:g} $B_0$: {title}",
                ylabel="Intensity (a.u.)",
            )

    direct, splined = (jm.simulate(model, start, steps=167, **settings) for model in (engine, surface))
    print(f"  on the fly, the first 100 fs agree to {np.abs(direct.positions - splined.positions).max():.0e} bohr")
figure.savefig(out / "h2_spectra.png")
