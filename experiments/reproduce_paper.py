"""Redraw the figures of Peters, Tellgren and Helgaker, and measure their table of properties."""

import jax
import jax.numpy as jnp
import numpy as np
from common import DT, equal_cost, output_folder, panels, standard_start

import jaxmag as jm

FIELDS = np.logspace(-2, 3, 11)
PAPER = {"ACM": jm.ACM(), "TAJ": jm.TAJ(), "EXP": jm.EXP()}
STYLES = {
    "ACM": {"linewidth": 3.0, "alpha": 0.5},
    "TAJ": {"linewidth": 1.5},
    "EXP": {"linewidth": 0.7, "color": "k"},
}
model = jm.heh_plus()
start = standard_start()


def draw_errors(ax, propagators, title, **style):
    for name, propagator in propagators.items():
        runs = jm.sweep(model, start, fields=FIELDS, **equal_cost(propagator))
        jm.plot.energy_error(runs, ax, label=name, **style)
        print(f"{name:16}", *(f"{error:8.1e}" for error in runs.energy_error))
    ax.set_title(title)


def figures(out):
    figure, (left, right) = panels(1, 2)
    jm.plot.energy(model, left).set_ylim(-2.94, -2.8)
    jm.plot.charges(model, right)
    figure.savefig(out / "paper_model.png")

    print(f"{'field (B0)':16}", *(f"{field:8.3g}" for field in FIELDS))
    figure, ax = panels(1, 1)
    draw_errors(ax, PAPER, "Propagators, with VV")
    figure.savefig(out / "paper_propagators.png")

    figure, axes = panels(1, 3)
    schemes = {name: getattr(jm.schemes, name) for name in ("OM", "RK4", "S10")}
    for ax in axes:
        draw_errors(ax, {"EXP, VV": jm.EXP()}, "", color="k", linestyle="--")
    draw_errors(
        axes[0], {f"EXP, {name}": jm.EXP(schemes[name]) for name in ("OM", "RK4")}, "Schemes"
    )
    draw_errors(axes[1], {f"degree {n}": jm.EXP(degree=n) for n in (1, 2, 3, 4)}, "Truncation")
    draw_errors(
        axes[2],
        {f"ExactKick, {name}": jm.ExactKick(s) for name, s in schemes.items()},
        "Beyond the paper",
    )
    figure.savefig(out / "paper_schemes.png")

    figure, (left, right) = panels(1, 2)
    reference = jm.center_of_mass(jm.simulate(model, start, field=10.0, **equal_cost(jm.EXP())))
    for name, propagator in PAPER.items():
        run = jm.simulate(model, start, field=10.0, **equal_cost(propagator))
        helium = jm.spectrum(run, "He")
        first = jm.simulate(model, start, field=10.0, **equal_cost(propagator, 24_000))
        jm.plot.orbit(first, left, label=name, **STYLES[name]).set_title(
            "Centre of mass, first 2.4 ps at 10 $B_0$"
        )
        jm.plot.spectrum(helium, right, label=name, **STYLES[name]).set_title("Spectrum of He")
        distance = np.abs(jm.center_of_mass(run) - reference).max()
        print(
            f"{name}: He lines {helium.peaks().wavenumbers.round(1)} cm-1, orbit {distance:.1e} "
            "bohr from EXP's"
        )
    right.set(yscale="log", ylim=np.array([1e-6, 2.0]) * float(helium.intensities.max()))
    figure.savefig(out / "paper_orbit_spectrum.png")


def spreiter_walter(force, x, p, omega, dt):
    """One step of a unit mass, with the field along z: the paper's second-order form of their
    scheme.
    """

    def turn(v):
        return omega * np.array([v[1], -v[0], 0.0])

    moved = x + dt * p + dt**2 / 2 * (force(x) + turn(p))
    first_order = dt / 2 * (force(x) + force(moved) + 2 * turn(p))
    second_order = dt**2 / 2 * turn(force(x) + turn(p))
    return p + first_order + second_order


def properties(name, propagator):
    x = np.array([0.9, -0.4, 0.3])
    p = np.array([0.5, 0.8, -0.2])
    calls = []

    def energy(positions, field):
        return (positions**4).sum() / 4

    def counted(positions, field):
        jax.debug.callback(lambda _: calls.append(1), positions)
        return energy(positions, field)

    def momentum(potential, propagator, field, dt, steps):
        settings = {"field": field, "dt": dt, "steps": steps, "propagator": propagator}
        return np.array(
            jm.simulate(jm.Model([1.0], [1.0], potential), jm.State([x], [p]), **settings).momenta[
                -1, 0
            ]
        )

    momentum(counted, type(propagator)(jm.schemes.RK4), 1.0, 0.1, 10)
    jax.effects_barrier()
    parameters = len(jax.tree.leaves(propagator)) - len(jax.tree.leaves(propagator.scheme))
    zero_field = np.abs(
        momentum(energy, propagator, 0.0, 0.1, 100)
        - momentum(energy, jm.FieldFree(), 0.0, 0.1, 100)
    ).max()
    steps = np.array([0.04, 0.02, 0.01])
    gaps = [
        np.abs(
            momentum(energy, propagator, 1.0, dt, 1)
            - spreiter_walter(lambda x: -(x**3), x, p, 1.0, dt)
        ).max()
        for dt in steps
    ]
    exact = np.array([[np.cos(1), np.sin(1), 0], [-np.sin(1), np.cos(1), 0], [0, 0, 1]]) @ p
    cyclotron = np.abs(
        momentum(lambda x, _: 0.0 * jnp.sum(x), propagator, 1.0, 0.1, 10) - exact
    ).max()
    order = np.polyfit(np.log(steps), np.log(gaps), 1)[0]
    print(
        f"| {name} | {(len(calls) - 1) / 60:g} K | {parameters} | {zero_field:.0e} | "
        f"{gaps[-1] / steps[-1] ** 3:.2f} dt^{order:.1f} | {cyclotron:.0e} |"
    )


if __name__ == "__main__":
    figures(output_folder(__doc__))
    print(f"dt omega / B = {DT * jm.cyclotron_frequency(model, field=1.0):.2e}")
    print(
        "| | evaluations | parameters | from Verlet at B = 0 | from Spreiter-Walter | from the "
        "cyclotron orbit |"
    )
    for name, propagator in PAPER.items():
        properties(name, propagator)
