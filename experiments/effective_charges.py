"""A road to large molecules: any ASE calculator, with effective charges from one Hartree-Fock
calculation.

The calculator here is the harmonic field-free potential of that same method, so that the table
shows what the charges lose and nothing else. Put a force field or a learned potential in its place
for a real study.
"""

import common  # noqa: F401  (it turns 64-bit mode on)
import numpy as np
from ase import Atoms
from ase.calculators.harmonic import HarmonicCalculator, HarmonicForceField

import jaxmag as jm

FIELD = 0.05 * np.array([2.0, -3.0, 6.0]) / 7.0


def compare(name="H2O", basis="cc-pVDZ"):
    """The curvature's error, and the vibrations and a run with each kind of screening."""
    geometry = jm.read_geometry(name)
    engine = jm.HartreeFock(geometry.symbols, basis)
    positions = np.asarray(jm.optimize_geometry(engine, geometry.positions, field=0.0))
    moves = 1e-3 * np.eye(positions.size).reshape(-1, *positions.shape)
    forces = [
        engine.evaluate(positions - x, 0.0).forces - engine.evaluate(positions + x, 0.0).forces
        for x in moves
    ]
    hessian = np.reshape(forces, (positions.size, -1)) / 2e-3
    rigid = [
        move.ravel()
        for axis in np.eye(3)
        for move in (axis + 0.0 * positions, np.cross(axis, positions))
    ]
    # so that rigid moves cost exactly nothing
    internal = np.eye(positions.size) - np.linalg.pinv(rigid) @ rigid
    hessian = internal @ (hessian + hessian.T) / 2 @ internal

    atoms = Atoms(
        engine.symbols, positions / jm.units.angstrom, masses=engine.masses / jm.units.amu
    )
    in_ase_units = hessian * jm.units.angstrom**2 / jm.units.eV
    atoms.calc = HarmonicCalculator(HarmonicForceField(atoms.copy(), in_ase_units))
    effective = jm.properties(engine, positions, field=FIELD).effective_charges
    curvature = engine.evaluate(positions, FIELD).curvature

    def energy(x, _):
        return 0.5 * (x - positions).ravel() @ hessian @ (x - positions).ravel()

    models = {
        "full curvature": jm.Model(engine.masses, engine.charges, energy, lambda *_: curvature),
        "effective charges": jm.ASEModel(atoms, effective),
        "bare nuclei": jm.ASEModel(atoms, engine.charges),
    }
    cross = np.cross(FIELD, np.eye(3)).T
    start = jm.State(positions, _momenta(engine))
    coupling = curvature - np.kron(np.diag(engine.charges), cross)  # W M of the full curvature
    results = {}
    for label, model in models.items():
        own = coupling if label == "full curvature" else -np.kron(np.diag(model.charges), cross)
        run = jm.simulate(
            model, start, field=FIELD, dt=0.1 * jm.units.fs, steps=200, save_every=200
        )
        results[label] = {
            "charges": np.asarray(model.charges),
            "coupling error": np.linalg.norm(own - coupling) / np.linalg.norm(coupling),
            "wavenumbers": jm.normal_modes(model, positions, field=FIELD).wavenumbers,
            "end": np.asarray(run.positions[-1]),
        }
    return results


def _momenta(model):
    masses = np.asarray(model.masses)[:, None]
    return np.sqrt(masses * 300.0 * jm.units.kelvin) * np.random.default_rng(0).normal(
        size=(len(masses), 3)
    )


if __name__ == "__main__":
    for molecule, basis_set in (("H2O", "cc-pVDZ"), ("NH3", "6-31G*")):
        found = compare(molecule, basis_set)
        full = found.pop("full curvature")
        print(
            f"{molecule}/{basis_set} at 0.05 B0; effective charges "
            f"{found['effective charges']['charges'].round(3)}"
        )
        for kind, row in found.items():
            print(
                f"  {kind}: the velocity-dependent force is off by {row['coupling error']:.2f} of "
                "its size, "
                "the lines by "
                f"{np.abs(row['wavenumbers'] - full['wavenumbers']).max():.3f} cm-1, and the "
                "positions after 20 fs by "
                f"{np.abs(row['end'] - full['end']).max():.1e} bohr"
            )
