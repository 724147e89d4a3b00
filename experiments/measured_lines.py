"""How near `refine`, `read_curve` and `Composite` come to known answers (docs/measured.md).

It takes about four minutes on two cores, most of it for the two surfaces.
"""

from pathlib import Path

import jax
import numpy as np
from common import in_new_process, output_folder

import jaxmag as jm

CO_LINES = Path(__file__).parents[1] / "tests/data/co_lines.csv"
CO_G = -0.2689
NUCLEAR_MAGNETON = 2.54262341e-4  # cm-1/T, CODATA 2018
CM = jm.units.inverse_cm


def levels_command(folder: Path, *arguments: object) -> None:
    """Run `jaxmag levels` in a new process, unless its result is there already."""
    if (folder / "model.json").exists():
        return
    _, seconds, gigabytes = in_new_process("-m", "jaxmag", "levels", *arguments, "--out", folder)
    print(f"The command for {folder.name} took {seconds:.0f} s and {gigabytes:.1f} GB")


def report(name: str, fit: jm.Refinement, others: jm.MeasuredLines) -> None:
    predicted, errors = fit.predict(others)
    misses = np.abs(predicted - others.wavenumbers)
    print(
        f"  {name}: {len(fit.lines)} lines met to {fit.rms:.1e} cm-1; {len(others)} others missed "
        f"by at most {misses.max():.1e}, with stated errors of up to {errors.max():.1e}"
    )


def carbon_monoxide(out: Path) -> None:
    folder = out / "co"
    measurements = ("--measured", CO_LINES, "--g", CO_G)
    levels_command(folder, "CO", "--basis", "aug-cc-pVDZ", "--fields", "0,30T", *measurements)
    surface = jm.load_surface(folder / "surface.json")
    lines = jm.read_lines(CO_LINES)
    numbers = np.arange(len(lines))  # the first is the pure rotation, which is never fitted

    print("CO against HITRAN")
    halves = {"odd lines": numbers % 2 == 1, "even lines": (numbers % 2 == 0) & (numbers > 0)}
    for name, is_fitted in (halves | {"the band 1-0": lines.upper_v == 1}).items():
        report(name, jm.refine(surface, lines[is_fitted]), lines[~is_fitted])

    fit = jm.refine(surface, lines[1::2], g=CO_G)
    for tesla in (1.0, 30.0):
        triplet = jm.levels(fit.model, field=tesla * jm.units.tesla, vibrations=1, rotations=1)
        slope = float(triplet.wavenumbers @ triplet.projection) / (2 * tesla)
        error = slope / (-CO_G * NUCLEAR_MAGNETON) - 1.0
        print(f"  at {tesla:g} T the Zeeman slope of J = 1 is off by the share {error:.1e}")
    print(f"  the surface's own g factor is {fit.computed_g:.4f}")

    spectrum = jm.quantum_lines(fit.model, field=0.0, temperature=10.0, rotations=6)
    upper = spectrum.levels[spectrum.upper]
    lower = spectrum.levels[spectrum.lower]
    is_r0 = (upper.vibration == 1) & (upper.rotation == 1) & (lower.rotation == 0)
    rate = spectrum.einstein_a[is_r0 & (lower.vibration == 0)].mean()
    print(f"  1-0 R(0) has A = {rate:.1f} 1/s, and 11.95 in HITRAN")


def lines_of(levels: jm.Levels, upper_v: int, lower_v: int, rotations: range) -> list[tuple]:
    """The wavenumber, the upper v and J, and the lower v and J of some P and R lines."""

    def energy(v: int, j: int) -> float:
        return float(levels.wavenumbers[(levels.vibration == v) & (levels.rotation == j)][0])

    return [
        (energy(upper_v, upper_j) - energy(lower_v, j), upper_v, upper_j, lower_v, j)
        for j in rotations
        for upper_j in (j - 1, j + 1)
    ]


def hydrogen_fluoride(out: Path) -> None:
    """The lines of MP2 stand in for a measurement, and Hartree-Fock in another basis is refined."""
    geometry = jm.read_geometry("HF")
    mp2 = jm.MP2(geometry.symbols, "cc-pVDZ")
    levels = jm.levels(mp2, geometry.positions, field=0.0, vibrations=4, rotations=13)
    bands = {"fitted": [(1, 0), (2, 0)], "others": [(1, 0), (2, 1)], "above": [(3, 2)]}
    paths = {name: out / f"hf_{name}.csv" for name in bands}
    for name, path in paths.items():
        rotations = range(1 if name == "fitted" else 2, 13, 2)
        rows = [row for band in bands[name] for row in lines_of(levels, *band, rotations)]
        header = "wavenumber,v_upper,J_upper,v_lower,J_lower"
        np.savetxt(path, rows, "%.10g", ",", header=header)

    folder = out / "hf"
    levels_command(
        folder, "HF", "--basis", "6-31G", "--fields", "10T", "--measured", paths["fitted"]
    )
    fit = jm.refine(jm.load_surface(folder / "surface.json"), jm.read_lines(paths["fitted"]))
    print("HF in RHF/6-31G against the lines of MP2/cc-pVDZ")
    report("1-0 and 2-1 at other J", fit, jm.read_lines(paths["others"]))
    report("the band 3-2", fit, jm.read_lines(paths["above"]))


def morse_curves(out: Path) -> None:
    """Curves of 60 points against the closed form of the levels, with J = 0."""
    print("Morse curves of 60 points")
    cases = (  # the atoms, the depth, the steepness, the bond, the points and the levels
        ("C O", 0.41, 1.22, 2.13, np.linspace(1.2, 9.0, 60), 21),
        ("C O", 0.41, 1.22, 2.13, np.geomspace(1.4, 20.0, 60), 61),
        ("H H", 0.174, 1.03, 1.40, np.linspace(0.2, 10.0, 60), 8),
    )
    for symbols, depth, steepness, bond, lengths, count in cases:
        energies = depth * (1.0 - np.exp(steepness * (bond - lengths))) ** 2
        np.savetxt(out / "morse.dat", np.column_stack([lengths, energies]))
        curve = jm.read_curve(out / "morse.dat", symbols, length_unit="bohr", energy_unit="hartree")
        levels = jm.levels(curve, field=0.0, vibrations=count, rotations=0)
        reduced_mass = curve.masses.prod() / curve.masses.sum()
        harmonic = steepness * np.sqrt(2 * depth / reduced_mass) * (np.arange(count) + 0.5)
        miss = np.abs(levels.energies - harmonic + harmonic**2 / (4 * depth)).max() / CM
        span = f"{lengths[0]:g} to {lengths[-1]:g} bohr"
        print(f"  {symbols} from {span}: v below {count} within {miss:.1e} cm-1")


def composites() -> None:
    accurate = jm.load_surface("HeH+-wide")
    rough = jm.load_surface("HeH+")
    mixed = jm.Composite(accurate, rough)
    positions = np.array([[0.1, -0.2, 0.3], [0.9, 0.5, 1.3]])
    field = np.array([0.1, -0.2, 0.25])

    def difference(model: jm.AbstractModel, at: np.ndarray) -> float:
        first = model.evaluate(positions, at)
        second = accurate.evaluate(positions, at)
        changes = (first.energy - second.energy, first.forces - second.forces)
        return max(
            float(np.abs(change).max()) for change in (*changes, first.dipole - second.dipole)
        )

    print("Composites of the two surfaces of HeH+")
    print(f"  with itself: {difference(jm.Composite(accurate, accurate), field):.1e}")
    print(f"  at zero field: {difference(mixed, 0 * field):.1e}")
    start = jm.thermal_state(mixed, positions, temperature=600.0, key=jax.random.key(0))
    settings = {
        "propagator": jm.ExactKick(jm.schemes.RK4),
        "dt": 0.3 * jm.units.fs,
        "steps": 10_000,
    }
    for name, model in (("first part", accurate), ("second part", rough), ("composite", mixed)):
        run = jm.simulate(model, start, field=field, save_every=10, **settings)
        change = np.ptp(jm.pseudomomentum(model, run), axis=0).max()
        print(f"  {name}: energy error {run.energy_error:.1e}, pseudomomentum within {change:.1e}")


if __name__ == "__main__":
    folder = output_folder(__doc__)
    carbon_monoxide(folder)
    morse_curves(folder)
    composites()
    hydrogen_fluoride(folder)
