"""Position errors of HeH+ over 24 ps in strong fields, at 240,000 force evaluations, against EXP
with VV.
"""

import numpy as np
from common import standard_start, thermal_starts

import jaxmag as jm

FIELDS = np.arange(300.0, 1001.0, 100.0)
DURATION = 24 * jm.units.ps
FRAMES = 200
model = jm.heh_plus()
first = standard_start()
others = thermal_starts(model, 7, seed=1)
starts = jm.State(
    np.r_[[first.positions], others.positions], np.r_[[first.momenta], others.momenta]
)


def positions(propagator, evaluations):
    every = round(evaluations / propagator.evaluations / FRAMES)
    settings = {"dt": DURATION / (every * FRAMES), "steps": every * FRAMES, "save_every": every}
    return np.asarray(
        jm.sweep(model, starts, fields=FIELDS, propagator=propagator, **settings).positions
    )


def errors(propagator, evaluations=240_000):
    return np.linalg.norm(positions(propagator, evaluations) - exact, axis=-1).max(axis=(-2, -1))


def row(name, values, style):
    print(f"{name:44}", *(f"{value:{style}}" for value in values))


exact = positions(jm.ExactKick(jm.schemes.M14), 2_400_000)
doubt = errors(jm.ExactKick(jm.schemes.M14), 1_920_000).max()
print(f"A run with a fifth fewer steps than the reference is {doubt:.0e} bohr from it")
plain = errors(jm.EXP())
row("field (B0)", FIELDS, "6.0f")
row("EXP, VV: error from the standard start (bohr)", plain[:, 0], "6.2f")
for name, propagator in {
    "FilteredVerlet": jm.FilteredVerlet(),
    "ExactKick, VV": jm.ExactKick(),
    "ExactKick, TUNED_100": jm.ExactKick(jm.schemes.TUNED_100),
    "ExactKick, TUNED_1000": jm.ExactKick(jm.schemes.TUNED_1000),
}.items():
    gain = np.nan_to_num(plain / errors(propagator))
    row(f"{name}: gain, standard start", gain[:, 0], "6.1f")
    row("  median of all 8 starts", np.median(gain, axis=1), "6.1f")
    row("  least", gain.min(axis=1), "6.1f")
