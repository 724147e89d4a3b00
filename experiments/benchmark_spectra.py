"""The spectra of a sweep of 64 runs with 10,000 frames each, on one core."""

import numpy as np
from common import DT, best_times, standard_start, use_cores

import jaxmag as jm

use_cores(1)
runs = jm.sweep(jm.heh_plus(), standard_start(), fields=np.logspace(-2, 1, 64), dt=DT, steps=39_996, save_every=4)
print(f"{runs.times.shape}: {best_times(lambda: jm.spectrum(runs))[0]:.3f} s once compiled")
