"""Whether one kind of fit could serve 2 to 8 atoms: the dense and the few-body fit, side by side.

Both are given the same points and the same limit on their coefficients. The points are those of
the shipped water, and new ones of methanimine in RHF/STO-3G. The errors are those at the held-out
points, and a step's time is CPU time on one core. No public function chooses the kind of fit, so
this script reaches into `jaxmag.fitting`.
"""

import json
import os
import time
from unittest import mock

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax
from common import DT, use_cores

import jaxmag as jm
from jaxmag.fitting import driver, rules
from jaxmag.fitting.assembly import assemble_surface
from jaxmag.fitting.judging import with_errors
from jaxmag.fitting.sampling import sample
from jaxmag.fitting.settings import checked_settings
from jaxmag.io.fitted import read_sampling
from jaxmag.models.fitted.covariants import n_connection_vectors
from jaxmag.models.fitted.polynomial import term_count
from jaxmag.models.fitted.variables import VariableLayout
from jaxmag.models.probe import Probe

WATER_FILE = os.path.join(os.path.dirname(jm.__file__), "data", "water.json")
# C, N and three H, in bohr. No exchange of its like atoms is within reach.
METHANIMINE = [[0, 0, 0], [2.41, 0, 0], [-1.17, 1.7, 0], [-1.0, -1.8, 0], [3.06, 1.87, 0]]
MAX_COEFFICIENTS = 2800
# The value of `rules.FEW_BODY_ATOMS` that has every molecule fitted in that way.
KINDS = {"dense": rules.MAX_ATOMS + 1, "few-body": 2}
STEPS = 500


def water_points():
    with open(WATER_FILE, encoding="utf-8") as file:
        return read_sampling(json.load(file))


def methanimine_points():
    """The points that `fit_surface` computes before its first fit, about half of `max_points`."""
    model = jm.HartreeFock("C N H H H", "STO-3G")
    settings = checked_settings(
        model, METHANIMINE, (0.0, 0.1), jax.random.key(0), 0.02, dboc=False, max_points=1000
    )
    sampling, anchors = driver.begin(Probe(model), settings)
    return sample(model, sampling, anchors, lambda _: None, workers=1, progress=False)


def seconds_per_step(surface):
    start = jm.thermal_state(surface, temperature=300.0, key=jax.random.key(0))
    times = []
    for _ in range(4):  # the first run compiles
        began = time.process_time()
        run = jm.simulate(surface, start, field=0.05, dt=DT, steps=STEPS, save_every=STEPS)
        jax.block_until_ready(run)
        times.append(time.process_time() - began)
    return min(times) / STEPS


def compare(name, sampling):
    for kind, few_body_atoms in KINDS.items():
        with (
            mock.patch.object(rules, "FEW_BODY_ATOMS", few_body_atoms),
            mock.patch.object(rules, "max_coefficients", return_value=MAX_COEFFICIENTS),
        ):
            surface = with_errors(assemble_surface(sampling, is_final=True))
        errors = surface.errors
        print(
            f"{name}, {sampling.evaluations} points, {kind}: forces {errors.forces:.1e}, "
            f"curvature {errors.curvature:.1e}, dipole {errors.dipole:.1e}, "
            f"a step {1e6 * seconds_per_step(surface):.0f} us",
            flush=True,
        )


def count_dense_terms():
    """The coefficients that a dense fit would need, before any symmetry."""
    degrees = jm.load_surface("H2O").energy_fit.degrees
    for n_atoms in range(3, rules.MAX_ATOMS + 1):
        layout = VariableLayout(n_atoms)
        of_energy = term_count(layout, degrees)
        of_connection = n_atoms * n_connection_vectors(n_atoms) * term_count(layout, (1,))
        print(
            f"{n_atoms} atoms, dense: {of_energy:,} for an energy of water's degrees {degrees}, "
            f"{of_connection:,} for a connection that is linear in the shape",
            flush=True,
        )


if __name__ == "__main__":
    use_cores(1)
    count_dense_terms()
    compare("H2O", water_points())
    compare("CH2NH", methanimine_points())
