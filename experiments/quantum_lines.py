"""HeH+ at 300 K against the field: its quantum lines, those without screening, and its classical
spectrum.
"""

from common import jax, jm, np, output_folder, panels

out = output_folder(__doc__)
surface = jm.load_surface("HeH+-wide")
limits = (0.0, 4600.0)
bare = jm.Model(
    surface.masses,
    surface.charges,
    lambda x, field: surface.evaluate(x, field).energy,
    dipole=lambda x, field: surface.evaluate(x, field).dipole,
)
figure, axes = panels(1, 3, sharey=True)
fields = np.linspace(0.0, 1.0, 41)
for ax, model, title in zip(
    axes, (surface, bare), ("Quantum lines", "Without screening"), strict=False
):
    lines = [
        jm.quantum_lines(model, surface.geometry, field=field, temperature=300.0)
        for field in fields
    ]
    jm.plot.line_map(lines, fields, ax, wavenumbers=limits).set_title(title)
    found = lines[-1].levels
    librations = found[
        (found.vibration == 0) & (found.rotation == 1) & (found.projection != 0)
    ].wavenumbers
    print(f"{title}: at 1 B0 the librations are at {librations.round(1)} cm-1")
    stretch = found[(found.vibration == 1) & (found.rotation == 0)].wavenumbers
    print(f"  and the stretch at {stretch.round(1)}")
axes[1].get_legend().remove()
axes[0].get_legend().set_loc("center left")

fields = fields[::2]
starts = jm.ensemble(surface, temperature=300.0, key=jax.random.key(0), samples=64, fields=fields)
method = {"propagator": jm.ExactKick(jm.schemes.RK4), "dt": 1.2 * jm.units.fs, "steps": 1000}
runs = jm.sweep(surface, starts, fields=fields, paired=True, **method)
jm.plot.spectrum_map(
    jm.infrared(runs).mean(axis=1), fields, axes[2], temperature=300.0, wavenumbers=limits
)
axes[2].set_title("Classical nuclei")
figure.savefig(out / "quantum_and_classical.png")
print("Harmonic lines at 1 B0:", jm.mode_scan(surface, fields=[1.0]).wavenumbers.round(1))

for name, isotopes in (("H2-wide", "H H"), ("H2-wide", "H D"), ("HeH+-wide", "He H")):
    found = jm.levels(
        jm.load_surface(name).with_masses(isotopes), field=0.0, rotations=1
    ).wavenumbers
    print(f"{isotopes} at zero field: J = 1 at {found[1]:.3f}, and v = 1 at {found[4]:.2f} cm-1")
