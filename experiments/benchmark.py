"""EXP with VV on HeH+, against a C loop and against vmap over plain expm, at equal results.

Needs a C compiler.
"""

import ctypes
import subprocess
import tempfile
from operator import attrgetter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import DT, best_times, in_new_process, standard_start, use_cores
from jax.scipy.linalg import expm

import jaxmag as jm

SAVE_EVERY = 24

# One trajectory after another, with a dense 6x6 W, the quintic table and Taylor series of degree 6.
C_LOOP = r"""
#include <math.h>
#include <string.h>

typedef struct { double energy, f[6], w[6][6]; } Point;  /* w[column][row] */

static inline void evaluate(const double *x, double field, const double *inverse, long points,
                            const double *knots, const double *table, Point *at) {
    double dx = x[3] - x[0], dy = x[4] - x[1];
    double d = sqrt(dx * dx + dy * dy), r = 1 / d, ux = dx * r, uy = dy * r;
    long low = 0, high = points - 1;
    while (high - low > 1) {
        long middle = (low + high) / 2;
        if (d >= knots[middle]) low = middle; else high = middle;
    }
    double t = d - knots[low], e = 0, de = 0, s = 0, ds = 0, q22 = 0;
    for (const double *c = table + 18 * low; c < table + 18 * (low + 1); c += 3) {
        de = de * t + e; e = e * t + c[0]; ds = ds * t + s; s = s * t + c[1]; q22 = q22 * t + c[2];
    }
    double p12 = (s * r - ds) / 2, q12 = -(s * r + ds) / 2 - q22, q11 = -2 - 2 * q12 - q22;
    double cos2 = p12 * (ux * ux - uy * uy), sin2 = 2 * p12 * ux * uy;
    double values[6] = {q11 + 2, q22 + 1, sin2, q12 - cos2, -q12 - cos2, -sin2};
    static const int rows[6] = {0, 3, 0, 0, 1, 1}, columns[6] = {1, 4, 3, 4, 3, 4};
    for (int k = 0; k < 6; k++) {
        at->w[columns[k]][rows[k]] = field * values[k] * inverse[columns[k]];
        at->w[rows[k]][columns[k]] = -field * values[k] * inverse[rows[k]];
    }
    at->energy = e;
    at->f[0] = de * ux; at->f[1] = de * uy; at->f[3] = -de * ux; at->f[4] = -de * uy;
}

static inline void rotate(const Point *at, double h, double *restrict p) {
    double total[6], next[6];
    memcpy(total, p, sizeof total);
    for (int k = 6; k > 0; k--) {
        for (int i = 0; i < 6; i++) next[i] = at->w[0][i] * total[0];
        for (int j = 1; j < 6; j++) for (int i = 0; i < 6; i++) next[i] += at->w[j][i] * total[j];
        for (int i = 0; i < 6; i++) total[i] = p[i] + h * (1.0 / k) * next[i];
    }
    memcpy(p, total, sizeof total);
}

static inline void kick(const Point *at, double h, double *restrict p) {
    rotate(at, h / 2, p);
    for (int i = 0; i < 6; i++) p[i] += h * at->f[i];
    rotate(at, h / 2, p);
}

void run(long runs, long frames, long every, long points, double dt, const double *fields,
         const double *start, const double *inverse, const double *knots, const double *table,
         double *out) {
    for (long n = 0; n < runs; n++) {
        double x[6], p[6];
        Point at = {0};
        memcpy(x, start, sizeof x); memcpy(p, start + 6, sizeof p);
        evaluate(x, fields[n], inverse, points, knots, table, &at);
        for (long frame = 0; frame < frames; frame++, out += 13) {
            for (long step = 0; step < every; step++) {
                kick(&at, dt / 2, p);
                for (int i = 0; i < 6; i++) x[i] += dt * inverse[i] * p[i];
                evaluate(x, fields[n], inverse, points, knots, table, &at);
                kick(&at, dt / 2, p);
            }
            memcpy(out, x, sizeof x); memcpy(out + 6, p, sizeof p);
            out[12] = at.energy;
            for (int i = 0; i < 6; i++) out[12] += p[i] * p[i] * inverse[i] / 2;
        }
    }
}
"""


def compiled_loop(model, start, folder):
    source = Path(folder, "loop.c")
    source.write_text(C_LOOP)
    subprocess.run(
        [
            "cc",
            "-O3",
            "-march=native",
            "-shared",
            "-fPIC",
            source,
            "-o",
            f"{folder}/loop.so",
            "-lm",
        ],
        check=True,
    )
    library = ctypes.CDLL(f"{folder}/loop.so")
    library.run.argtypes = (
        [ctypes.c_long] * 4 + [ctypes.c_double] + [np.ctypeslib.ndpointer(float, flags="C")] * 6
    )
    first = np.array([start.positions, start.momenta])
    inverse = np.repeat(1 / np.array(model.masses), 3)
    knots = np.array(model.spline.knots)
    table = np.array(model.spline.coefficients)

    def run(fields, steps):
        out = np.empty((len(fields), steps // SAVE_EVERY, 13))
        library.run(
            *out.shape[:2], SAVE_EVERY, len(knots), DT, fields, first, inverse, knots, table, out
        )
        return out[..., 6:12].reshape(len(fields), -1, 2, 3)

    return run


def plain_expm(model, start, steps):
    masses = jnp.repeat(model.masses, 3)

    def one(field):
        lorentz = field * jnp.kron(
            jnp.diag(model.charges), jnp.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])
        )

        def evaluate(x):
            result = model.evaluate(x.reshape(2, 3), field)
            return result.forces.ravel(), (result.curvature - lorentz) / masses

        def kick(p, f, w):
            half = expm(DT / 4 * w)
            return half @ (DT / 2 * f + half @ p)

        def step(state, _):
            x, p, *at = state
            p = kick(p, *at)
            x = x + DT * p / masses
            at = evaluate(x)
            return (x, kick(p, *at), *at), None

        def frame(state, _):
            state = jax.lax.scan(step, state, length=SAVE_EVERY)[0]
            return state, state[1].reshape(2, 3)

        x = start.positions.ravel()
        return jax.lax.scan(
            frame, (x, start.momenta.ravel(), *evaluate(x)), length=steps // SAVE_EVERY
        )[1]

    return jax.jit(jax.vmap(one))


def main():
    with tempfile.TemporaryDirectory() as folder:
        _, seconds, memory = in_new_process(
            "-m", "jaxmag", "sweep", "--out", folder, XDG_CACHE_HOME=folder
        )
        print(
            f"JAX {jax.__version__}\njaxmag sweep, whole process, cold cache: {seconds:.1f} s, "
            f"{memory:.2f} GB"
        )
        use_cores(1)
        model = jm.heh_plus()
        start = standard_start()
        c_loop = compiled_loop(model, start, folder)

    def sweep(fields, steps, propagator=jm.EXP()):
        settings = {"dt": DT, "steps": steps, "save_every": SAVE_EVERY, "propagator": propagator}
        return jm.sweep(model, start, fields=fields, **settings).momenta[:, 1:]

    def single(steps, propagator=jm.EXP()):
        settings = {"dt": DT, "steps": steps, "save_every": SAVE_EVERY, "propagator": propagator}
        return jm.simulate(model, start, field=10.0, **settings).momenta[1:]

    def saving(*names):
        """The same sweep under `jit`, which leaves out the work on what is not returned."""
        settings = {"dt": DT, "steps": 24_000, "save_every": SAVE_EVERY}
        return jax.jit(
            lambda fields: attrgetter(*names)(jm.sweep(model, start, fields=fields, **settings))
        )

    frames = ("positions", "momenta", "total_energy")
    without_dipoles = saving(*frames)
    with_dipoles = saving(*frames, "dipoles")
    few = np.logspace(-2, 1, 64)
    many = np.logspace(-2, 1, 4096)
    expm_loop = plain_expm(model, start, 240)
    np.testing.assert_allclose(sweep(few, 24_000), c_loop(few, 24_000), rtol=0, atol=1e-7)
    np.testing.assert_allclose(sweep(few, 240), expm_loop(few), rtol=0, atol=1e-10)
    np.testing.assert_allclose(single(24_000), c_loop(few[-1:], 24_000)[0], rtol=0, atol=1e-7)

    work = {
        "C loop, 64 fields": (lambda: c_loop(few, 24_000), 64 * 24_000),
        "vmap over expm, 64 fields": (lambda: expm_loop(few), 64 * 240),
        "EXP, 64 fields": (lambda: sweep(few, 24_000), 64 * 24_000),
        "EXP, 4096 fields": (lambda: sweep(many, 2400), 4096 * 2400),
        "under jit, without dipoles": (lambda: without_dipoles(few), 64 * 24_000),
        "under jit, with dipoles": (lambda: with_dipoles(few), 64 * 24_000),
        "EXP, one run": (lambda: single(960_000), 960_000),
        "ExactKick, 64 fields": (lambda: sweep(few, 24_000, jm.ExactKick()), 64 * 24_000),
        "ExactKick, one run": (lambda: single(960_000, jm.ExactKick()), 960_000),
    }
    times = best_times(*(function for function, _ in work.values()), repeats=15)
    costs = {
        name: 1e9 * seconds / steps
        for (name, (_, steps)), seconds in zip(work.items(), times, strict=True)
    }
    for name, cost in costs.items():
        print(
            f"{name:28}{cost:8.0f} ns per step and run{cost / costs['C loop, 64 fields']:8.2f} of "
            "the C loop"
        )
    print(
        f"vmap over expm / EXP: {costs['vmap over expm, 64 fields'] / costs['EXP, 64 fields']:.0f}"
    )
    print(
        "with dipoles / without: "
        f"{costs['under jit, with dipoles'] / costs['under jit, without dipoles']:.2f}"
    )
    print(f"4096 fields / 64 fields: {costs['EXP, 4096 fields'] / costs['EXP, 64 fields']:.2f}")


if __name__ == "__main__":
    main()
