"""What `tune` achieves with its defaults, judged over 24 ps, also from starts that it never saw."""

import time

import jax
import numpy as np
from common import DT, equal_cost, output_folder, panels, thermal_starts

import jaxmag as jm

out, model = output_folder(__doc__), jm.heh_plus()
seen, unseen = thermal_starts(model, 8, seed=0), thermal_starts(model, 8, seed=1)
figure, (left, right) = panels(1, 2)


def error(propagator, field, starts=unseen):
    runs = jm.simulate(model, starts, field=field, throw=False, **equal_cost(propagator))
    return (runs.energy_error**2).mean() ** 0.5


for field in (100.0, 1000.0):
    began = time.perf_counter()
    result = jm.tune(model, seen, field=field, dt=6 * DT, propagator=jm.ExactKick(jm.schemes.RK4))
    seconds, gain = time.perf_counter() - began, error(jm.EXP(), field) / error(result.propagator, field)
    print(f"{result}\n  {gain:.0f} times lower than EXP with VV; tuned in {seconds:.0f} s")


@jax.jit
def acm_errors(couplings, starts, field):
    return jax.lax.map(lambda s: error(jm.ACM(coupling=s), field, starts), couplings, batch_size=8)


couplings = np.geomspace(2e-3, 0.3, 118)
for field in (1.0, 10.0, 100.0):
    began = time.perf_counter()
    s = jm.tune(model, seen, field=field, dt=DT, propagator=jm.ACM()).propagator.coupling
    print(f"ACM at {field:g} B0: s = {s:.4f}, tuned in {time.perf_counter() - began:.0f} s")
    for name, starts in (("unseen", unseen), ("given", seen)):
        found, usual, *scan = np.asarray(acm_errors(np.r_[s, 0.013, couplings], starts, field))
        print(
            f"  {name} starts: {found / np.nanmin(scan):.2f} of the error at the scan's best "
            f"s = {couplings[np.nanargmin(scan)]:.4f}, and {found / usual:.2f} of that at 0.013"
        )
    (line,) = right.loglog(couplings, scan, linewidth=0.8, label=f"{field:g} $B_0$")
    right.plot(s, found, "o", color=line.get_color())
right.set(
    xlabel="Coupling s (a.u.)", ylabel="Energy error (hartree)", title="ACM: a scan, and the tuned s", ylim=(1e-7, 1e-4)
)
right.legend()

fields = np.array([1, 3, 10, 30, 50, 70, 100, 140, 200, 300, 500, 700, 850, 1000, 1200, 1500, 2000])
print(f"{'field (B0)':22}", *(f"{field:7}" for field in fields))
schemes = {name: getattr(jm.schemes, name) for name in ("RK4", "S10", "TUNED_100", "TUNED_1000")}
for name, propagator in {
    "EXP, VV": jm.EXP(),
    **{f"ExactKick, {k}": jm.ExactKick(s) for k, s in schemes.items()},
}.items():
    runs = jm.sweep(model, unseen, fields=fields, **equal_cost(propagator))
    jm.plot.energy_error(runs, left, label=name).set_title("At equal force evaluations")
    print(f"{name:22}", *(f"{x:7.1e}" for x in np.sqrt(np.mean(runs.energy_error**2, axis=1))))
figure.savefig(out / "tuning.png")
