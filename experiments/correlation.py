"""What correlation changes: the curves of H2 in a field, the Berry charges of HeH+, and what MP2's
curvature loses.
"""

import numpy as np
from common import output_folder, panels
from scipy.interpolate import CubicSpline

import jaxmag as jm

out = output_folder(__doc__)
ALONG = np.eye(3)[2]
ACROSS = np.eye(3)[0]


def curves():
    """The lowest singlet, and the lowest triplet with M_S = -1, each above two atoms with those
    spins.
    """
    figure, axes = panels(1, 3, sharex=True)
    basis = "aug-cc-pVDZ"
    lengths = np.geomspace(0.7, 7.0, 17)
    for ax, field in zip(axes, (0.0, 1.0, 2.25), strict=True):
        atom = (
            jm.HartreeFock("H", basis, spin_projection=-0.5, uncontracted=True).energy(
                [[0, 0, 0]], field
            )
            + field / 2
        )
        for name, spin, colour in (("singlet", 0, "C0"), ("triplet", -1, "C3")):
            model = jm.FCI(
                "H H", basis, multiplicity=1 - 2 * spin, spin_projection=spin, uncontracted=True
            )
            for word, direction, line in (("along", ALONG, "--"), ("across", ACROSS, "-"))[
                field == 0.0 :
            ]:
                energies = (
                    np.array([lowest(model, d * direction, field) for d in lengths])
                    - 2.0 * atom
                    - spin * field
                )
                known = np.isfinite(energies)
                fine = np.geomspace(lengths[0], lengths[-1], 600)
                curve = CubicSpline(np.log(lengths[known]), energies[known])(np.log(fine))
                ax.plot(fine, curve, line, color=colour, label=f"{name}, {word}" if field else name)
                print(
                    f"H2 {name} {word} {field:g} B0: lowest {curve.min():.4f} at "
                    f"{fine[curve.argmin()]:.2f} bohr"
                )
        ax.axhline(0.0, color="0.7", linewidth=0.5)
        ax.set(xlabel="Bond length (bohr)", ylim=(-0.4, 0.12), title=f"H$_2$ at {field:g} $B_0$")
        ax.legend()
    axes[0].set_ylabel("Energy above two atoms (hartree)")
    figure.savefig(out / "h2_curves.png")


def lowest(model, bond, field):
    """NaN where two states are too near to tell apart."""
    try:
        return float(model.energy([np.zeros(3), bond], field))
    except ValueError as error:
        print(f"  at {np.linalg.norm(bond):.2f} bohr, {error}")
        return np.nan


def charges():
    """The paper's table, which is Hartree-Fock, beside both methods in one smaller basis."""
    figure, (left, right) = panels(1, 2)
    lengths = np.append(np.geomspace(0.8, 5.0, 15), 1.45576)
    found = [
        np.array(
            [berry_charges(kind("He H", "cc-pVTZ", charge=1), d * ACROSS, 0.1) for d in lengths]
        )
        for kind in (jm.HartreeFock, jm.FCI)
    ]
    order = np.argsort(lengths)
    table = jm.heh_plus().profile(np.sort(lengths))
    for index, (name, key, i, j) in enumerate(
        (("HeHe", "Q11", 0, 0), ("HeH", "Q12", 0, 1), ("HH", "Q22", 1, 1))
    ):
        mean_field, exact = (q[order, i, j] for q in found)
        style = {"color": f"C{index}"}
        left.plot(lengths[order], exact, label=f"$Q_\\mathrm{{{name}}}$, FCI", **style)
        left.plot(
            lengths[order],
            table[key],
            ":",
            **style,
            label="the paper's model" if index == 2 else None,
        )
        right.plot(lengths[order], exact - mean_field, label=f"$Q_\\mathrm{{{name}}}$", **style)
        print(
            f"HeH+ Q_{name} at 1.45576 bohr: Hartree-Fock {found[0][-1, i, j]:.4f}, FCI "
            f"{found[1][-1, i, j]:.4f}"
        )
        print(f"  largest difference {np.abs(exact - mean_field).max():.4f}")
    left.set(
        xlabel="Bond length (bohr)", ylabel="Berry charge (e)", title="HeH$^+$ across 0.1 $B_0$"
    )
    right.set(
        xlabel="Bond length (bohr)",
        ylabel="FCI minus Hartree-Fock (e)",
        title="The same basis for both",
    )
    left.legend(), right.legend()
    figure.savefig(out / "heh_plus_charges.png")


def berry_charges(model, bond, field):
    curvature = model.evaluate([np.zeros(3), bond], field).curvature
    return (curvature[0::3, 1::3] - curvature[1::3, 0::3]) / (2.0 * field)


def mp2_curvature():
    models = [kind("H H", "cc-pVTZ") for kind in (jm.MP2, jm.FCI)]
    for field in (0.1, 1.0):
        for length in (1.4, 2.0, 3.0):
            positions = [np.zeros(3), length * np.array([0.8, 0.0, 0.6])]
            approximate, exact = (model.evaluate(positions, field).curvature for model in models)
            error = np.abs(approximate - exact).max()
            print(
                f"H2 at {length} bohr in {field} B0: MP2's curvature is off by {error / field:.3f} "
                "|B|"
            )


curves()
charges()
mp2_curvature()
