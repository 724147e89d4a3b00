"""What `tune` achieves for a scheme with its defaults, judged over 24 ps from starts that it never
saw.
"""

import time

import numpy as np
from common import DT, equal_cost, output_folder, panels, thermal_starts

import jaxmag as jm

out = output_folder(__doc__)
model = jm.heh_plus()
seen = thermal_starts(model, 8, seed=0)
unseen = thermal_starts(model, 8, seed=1)


def errors(propagator, field, exact):
    runs = jm.simulate(model, unseen, field=field, throw=False, **equal_cost(propagator))
    distance = np.linalg.norm(runs.positions - exact, axis=-1).max(axis=(1, 2))
    return np.sqrt(np.mean(np.square([runs.energy_error, distance]), axis=1))


for field, losses in ((100.0, ("energy", "position")), (1000.0, ("energy",))):
    fine = {
        "dt": 2.4 * DT,
        "steps": 100_000,
        "save_every": 10,
        "propagator": jm.ExactKick(jm.schemes.M14),
    }
    exact = jm.simulate(model, unseen, field=field, **fine).positions
    given = jm.ExactKick(jm.schemes.RK4)
    for name, propagator in (("EXP with VV", jm.EXP()), ("the given RK4", given)):
        print(
            "{:g} B0, {}: energy {:.1e}, position {:.1e}".format(
                field, name, *errors(propagator, field, exact)
            )
        )
    for loss in losses:
        began = time.process_time()
        tuned = jm.tune(model, seen, field=field, dt=6 * DT, propagator=given, loss=loss).propagator
        seconds = time.process_time() - began
        energy, position = errors(tuned, field, exact)
        print(
            f"  tuned for {loss} in {seconds:.0f} s: energy {energy:.1e}, position {position:.1e}",
            flush=True,
        )

figure, ax = panels(1, 1)
fields = np.array([1, 3, 10, 30, 50, 70, 100, 140, 200, 300, 500, 700, 850, 1000, 1200, 1500, 2000])
print(f"{'field (B0)':22}", *(f"{field:7}" for field in fields))
kicks = {
    f"ExactKick, {name}": jm.ExactKick(vars(jm.schemes)[name])
    for name in ("RK4", "S10", "TUNED_100", "TUNED_1000")
}
for name, propagator in {"EXP, VV": jm.EXP(), **kicks}.items():
    runs = jm.sweep(model, unseen, fields=fields, **equal_cost(propagator))
    jm.plot.energy_error(runs, ax, label=name).set_title("At equal force evaluations")
    print(f"{name:22}", *(f"{x:7.1e}" for x in np.sqrt(np.mean(runs.energy_error**2, axis=1))))
figure.savefig(out / "tuning.png")
