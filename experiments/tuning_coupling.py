"""ACM's tuned coupling against a scan, over 24 ps from starts that `tune` never saw, also hotter
and colder ones.
"""

import time

import numpy as np
from common import DT, equal_cost, output_folder, panels, thermal_starts

import jaxmag as jm

out = output_folder(__doc__)
model = jm.heh_plus()
seen, unseen, more = (thermal_starts(model, 8, seed=seed) for seed in range(3))
figure, ax = panels(1, 1)


def error(coupling, field, starts=unseen):
    runs = jm.simulate(
        model, starts, field=field, throw=False, **equal_cost(jm.ACM(coupling=coupling))
    )
    return float((runs.energy_error**2).mean() ** 0.5)


couplings = np.geomspace(2e-3, 0.3, 118)
for field in (1.0, 10.0):
    began = time.process_time()
    s = float(jm.tune(model, seen, field=field, dt=DT, propagator=jm.ACM()).propagator.coupling)
    print(f"{field:g} B0: s = {s:.4f}, tuned in {time.process_time() - began:.0f} s")
    found = error(s, field)
    scan = [error(coupling, field) for coupling in couplings]
    print(
        f"  {found / np.nanmin(scan):.2f} of the error at the scan's best s = "
        f"{couplings[np.nanargmin(scan)]:.4f}"
    )
    print(f"  {found / error(0.013, field):.2f} of that at s = 0.013")
    for kelvin in (75, 300, 1200):
        starts = jm.State(more.positions, np.sqrt(kelvin / 300) * more.momenta)
        print(
            f"  8 more at {kelvin} K: {error(s, field, starts):.1e}; at s = 0.013, "
            f"{error(0.013, field, starts):.1e}"
        )
    (line,) = ax.loglog(couplings, scan, linewidth=0.8, label=f"{field:g} $B_0$")
    ax.plot(s, found, "o", color=line.get_color())
ax.set(
    xlabel="Coupling s (a.u.)",
    ylabel="Energy error (hartree)",
    title="ACM: a scan, and the tuned s",
    ylim=(3e-7, 1e-4),
)
ax.legend()
figure.savefig(out / "tuning_coupling.png")
