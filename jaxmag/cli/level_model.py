"""From the arguments of `jaxmag levels` to its model.

There are two steps, so that every mistake in the arguments shows before the long work:

1. `plan_model` reads the files and checks the options. It computes next to nothing.
2. `make_model` fits a surface if the source is a molecule, and brings it to the measurements.

The source is a surface, or with --basis a molecule's name or geometry file.
"""

import dataclasses
import math
import sys
from pathlib import Path
from typing import Annotated, NamedTuple

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli import caveats, molecule, options, output, parse, surface_fields
from jaxmag.cli.level_solving import Counts
from jaxmag.field_units import FieldUnit
from jaxmag.io.surfaces import is_shipped
from jaxmag.models.curve import PotentialCurve
from jaxmag.models.derived.matching import require_same_molecule
from jaxmag.rovibrational.bond_range import Walk, Well
from jaxmag.rovibrational.refine import lines_of_molecule

SURFACE_FILE = "surface.json"  # the fit to the electronic method
MODEL_FILE = "model.json"  # that surface with the measurements

_FIELDS_OF_A_SURFACE = "0:1:101"
_FIELDS_OF_A_MOLECULE = "0:30T:11:lin"
_LEAST_FIELD = 1.0 * jm.units.tesla  # up to which a surface is fitted, even for zero field

# The rest are tuned. Below this field in B0, the energy is so nearly quadratic in it that the
# fewest points which a fit allows are enough.
_WEAK_FIELD = 0.01
_FEW_POINTS = 84
_THERMAL_ENERGIES = 8.0  # times kT: the levels below this hold the partition function
_USUAL_HIGHEST_V = 2
_MEASURED_HIGHEST_V = 4  # a download has hot bands far above those at which the method holds

_FIT_PANEL = "The surface of a molecule"
_MEASURED_PANEL = "Measurements"


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The options for the surface that is made of a molecule."""

    bond_lengths: Annotated[
        str | None,
        typer.Option(
            help="LOW:HIGH in bohr or A, such as 1.6:2.9; by default what the levels need.",
            rich_help_panel=_FIT_PANEL,
        ),
    ] = None
    max_points: Annotated[
        int | None,
        typer.Option(
            help=f"The most points to compute: {_FEW_POINTS} below 2,350 T, and 400 above.",
            rich_help_panel=_FIT_PANEL,
        ),
    ] = None
    dboc: Annotated[
        bool,
        typer.Option(
            "--dboc",
            help="Add the diagonal Born-Oppenheimer correction.",
            rich_help_panel=_FIT_PANEL,
        ),
    ] = False
    unit: Annotated[
        str | None,
        typer.Option(
            help="Of a geometry that states none: angstrom (the default), bohr, nm or pm.",
            rich_help_panel=_FIT_PANEL,
        ),
    ] = None
    frame: Annotated[
        int | None,
        typer.Option(
            help="Which frame of a geometry file with several; -1 is the last.",
            rich_help_panel=_FIT_PANEL,
        ),
    ] = None
    resume: Annotated[
        bool,
        typer.Option(
            "--resume",
            help="Go on with the points that the same command has saved.",
            rich_help_panel=_FIT_PANEL,
        ),
    ] = False


@dataclasses.dataclass(frozen=True)
class Measurements:
    """The options that bring a diatomic to experiment."""

    potential: Annotated[
        Path | None,
        typer.Option(
            help="Your own curve without a field: columns of r, E and perhaps the dipole, or "
            "Duo's input. The surface then gives only the field's effect.",
            rich_help_panel=_MEASURED_PANEL,
        ),
    ] = None
    length_unit: Annotated[
        str | None,
        typer.Option(
            help="Of a --potential that states none: angstrom, bohr, nm or pm.",
            rich_help_panel=_MEASURED_PANEL,
        ),
    ] = None
    energy_unit: Annotated[
        str | None,
        typer.Option(
            help="Likewise: cm-1, hartree, eV, kJ/mol or kcal/mol.", rich_help_panel=_MEASURED_PANEL
        ),
    ] = None
    dipole_unit: Annotated[
        str | None, typer.Option(help="Likewise: debye or au.", rich_help_panel=_MEASURED_PANEL)
    ] = None
    measured: Annotated[
        Path | None,
        typer.Option(
            help="Lines without a field, to which the curve is refined: HITRAN's .par, or a table.",
            rich_help_panel=_MEASURED_PANEL,
        ),
    ] = None
    line_unit: Annotated[
        str | None,
        typer.Option(
            help="Of a --measured table that states none: cm-1, kHz, MHz, GHz or THz.",
            rich_help_panel=_MEASURED_PANEL,
        ),
    ] = None
    g: Annotated[
        float | None,
        typer.Option(
            "--g",
            help="The measured rotational g factor of v = 0 and J = 1, with its sign.",
            rich_help_panel=_MEASURED_PANEL,
        ),
    ] = None


class Plan(NamedTuple):
    """What the arguments ask for, read and checked.

    Attributes:
        source: A surface, or the ab initio model of a molecule.
        positions: The molecule's geometry, or None for a surface.
        strengths: The fields, in B0.
        unit: That in which they were typed.
        sampling: The options for the fit.
        bond_lengths: Those of --bond-lengths, in bohr.
        curve: That of --potential.
        lines: Those of --measured that are of this isotopologue.
        g: That of --g.
    """

    source: jm.AbstractModel
    positions: np.ndarray | None
    strengths: np.ndarray
    unit: FieldUnit
    sampling: Sampling
    bond_lengths: list[float] | None
    curve: PotentialCurve | None
    lines: jm.MeasuredLines | None
    g: float | None

    @property
    def is_molecule(self) -> bool:
        return self.positions is not None

    @property
    def has_measurements(self) -> bool:
        return any(given is not None for given in (self.curve, self.lines, self.g))

    @property
    def files(self) -> list[str]:
        """The names of the files that `make_model` writes."""
        return [SURFACE_FILE] * self.is_molecule + [MODEL_FILE] * self.has_measurements


class Made(NamedTuple):
    """The model whose levels are wanted, and the fit to the measurements if there was one."""

    model: jm.AbstractModel
    refinement: jm.Refinement | None


def plan_model(
    source: Path,
    fields: str | None,
    isotopes: str | None,
    electrons: molecule.Electrons,
    sampling: Sampling,
    measurements: Measurements,
) -> Plan:
    """Read the source and the measurements, and refuse what does not fit together."""
    positions = None
    if electrons.basis is not None or molecule.is_geometry(source):
        model, positions = _molecule(source, isotopes, electrons, sampling)
        text = fields or _FIELDS_OF_A_MOLECULE
        strengths = parse.distinct_fields(text)
        unit = field_units.named(parse.unit_of(text))
        options.refuse_tesla(model, positions, strengths, text)
    else:
        electrons.refuse_for("a surface")
        options.refuse_unused("a surface", **vars(sampling))
        model, strengths, unit = _surface(source, fields, isotopes)

    bond_lengths = None
    if sampling.bond_lengths:
        typed = sampling.bond_lengths.replace(":", ",")
        bond_lengths = parse.quantities("--bond-lengths", typed, "length")
    if measurements.g is not None and not math.isfinite(measurements.g):
        raise ValueError(f"--g must be a number such as -0.2689, got {measurements.g}")
    return Plan(
        source=model,
        positions=positions,
        strengths=strengths,
        unit=unit,
        sampling=sampling,
        bond_lengths=bond_lengths,
        curve=_curve(model, measurements),
        lines=_measured_lines(model, measurements),
        g=measurements.g,
    )


def make_model(plan: Plan, out: Path, kelvin: float, counts: Counts, overwrite: bool) -> Made:
    """Make the model, and keep `plan.files` in the folder `out`.

    A new surface is wide enough for the levels of `counts`, or else of the temperature.
    """
    model = plan.source
    if plan.is_molecule:
        model = _fitted_surface(plan, out / SURFACE_FILE, kelvin, counts, overwrite)
    if plan.curve is not None:
        model = jm.Composite(plan.curve, model)
    refinement = None
    if plan.lines is not None or plan.g is not None:
        refinement = jm.refine(model, plan.lines, g=plan.g)
        model = refinement.model
    if plan.has_measurements:
        replaces = overwrite or plan.sampling.resume
        jm.save_surface(out / MODEL_FILE, model, overwrite=replaces)  # type: ignore[arg-type]
    return Made(model, refinement)


def _molecule(
    source: Path, isotopes: str | None, electrons: molecule.Electrons, sampling: Sampling
) -> tuple[jm.AbstractModel, np.ndarray]:
    """The ab initio model of a name or a geometry file, and that geometry."""
    if source.suffix.lower() == ".json":
        electrons.refuse_for("a surface")
    model, geometry = electrons.read(source, sampling.unit, sampling.frame, isotopes)
    n_atoms = len(model.masses)
    if n_atoms != 2:
        raise ValueError(
            f"quantum levels need two atoms, and {source} has {n_atoms}: `jaxmag modes` gives the "
            "harmonic lines of a molecule of any size"
        )
    return model, geometry.positions


def _surface(
    source: Path, fields: str | None, isotopes: str | None
) -> tuple[jm.AbstractModel, np.ndarray, FieldUnit]:
    """A saved or a shipped surface, with the strengths of the fields and their unit."""
    path = _wide_if_shipped(source)
    surface = options.tabulated_model(path, None, None, False, isotopes)
    strengths, unit = surface_fields.checked_fields(surface, fields, _FIELDS_OF_A_SURFACE)
    is_own_diatomic = len(surface.masses) == 2 and not is_shipped(path)
    caveats.warn_of_poor_fit(surface, at_each_point=is_own_diatomic)
    return surface, strengths, unit


def _wide_if_shipped(surface: Path) -> Path:
    """The wide surface in place of a shipped one that is made for classical runs."""
    wide = f"{surface}-wide"
    if not (is_shipped(surface) and is_shipped(wide)):
        return surface
    print(f"Taking the shipped {wide}, since wave functions reach past the range of {surface}")
    return Path(wide)


def _curve(model: jm.AbstractModel, measurements: Measurements) -> PotentialCurve | None:
    units = {
        "length_unit": measurements.length_unit,
        "energy_unit": measurements.energy_unit,
        "dipole_unit": measurements.dipole_unit,
    }
    if measurements.potential is None:
        options.refuse_unused("a command without --potential", **units)
        return None
    if model.symbols is None:
        raise ValueError("--potential needs a surface that names its two atoms")
    curve = jm.read_curve(measurements.potential, model.symbols, **units)  # type: ignore[arg-type]
    assert isinstance(curve, PotentialCurve)
    require_same_molecule(curve, model)
    return curve


def _measured_lines(model: jm.AbstractModel, measurements: Measurements) -> jm.MeasuredLines | None:
    if measurements.measured is None:
        options.refuse_unused("a command without --measured", line_unit=measurements.line_unit)
        return None
    if len(model.masses) != 2:
        raise ValueError(f"--measured needs two atoms, and this model has {len(model.masses)}")
    every = jm.read_lines(measurements.measured, line_unit=measurements.line_unit)
    return lines_of_molecule(model, every)


def _fitted_surface(
    plan: Plan, path: Path, kelvin: float, counts: Counts, overwrite: bool
) -> jm.FittedSurface:
    """Fit the molecule from zero field to the strongest, over the bond lengths that it needs."""
    positions = plan.positions
    assert positions is not None
    bond_lengths = plan.bond_lengths
    if bond_lengths is None:
        walk = Walk(plan.source, positions)
        bond_lengths = list(walk.bond_lengths(_highest_energy(walk.well, plan, kelvin, counts)))
        # Rounded, so that the noise of an iteration does not keep a fit from being resumed.
        bond_lengths = [
            math.ceil(100 * bond_lengths[0]) / 100,
            math.floor(100 * bond_lengths[1]) / 100,
        ]
        length = np.linalg.norm(positions[1] - positions[0])
        positions = positions * round(walk.minimum, 2) / length
        print(
            f"Fitting a surface over the bond lengths {bond_lengths[0]:g}:{bond_lengths[1]:g} bohr",
            file=sys.stderr,
        )

    strongest = max(float(np.abs(plan.strengths).max()), _LEAST_FIELD)
    max_points = plan.sampling.max_points
    if max_points is None and strongest <= _WEAK_FIELD:
        max_points = _FEW_POINTS
    with output.resumable(path):
        return jm.fit_surface(
            plan.source,
            positions,
            fields=(0.0, strongest),
            key=jax.random.key(0),
            path=path,
            resume=plan.sampling.resume,
            overwrite=overwrite,
            dboc=plan.sampling.dboc,
            max_points=max_points,
            bond_lengths=bond_lengths,
        )


def _highest_energy(well: Well, plan: Plan, kelvin: float, counts: Counts) -> float:
    """How far above the minimum the surface must hold levels, in hartree."""
    thermal = _THERMAL_ENERGIES * kelvin * jm.units.kelvin
    energies = [well.energy(_USUAL_HIGHEST_V, 0) + thermal]
    highest_v = counts.get("vibrations", 2) - 1
    highest_j = counts.get("rotations", 6)
    if "below" not in counts:
        energies.append(well.energy(highest_v, highest_j))
    elif "vibrations" in counts and "rotations" in counts:
        below = well.energy(0, 0) + counts["below"] * jm.units.inverse_cm
        energies.append(min(below, well.energy(highest_v, highest_j)))
    else:
        energies.append(well.energy(0, 0) + counts["below"] * jm.units.inverse_cm)

    if plan.lines is not None:
        measured = max(map(well.energy, plan.lines.upper_v.tolist(), plan.lines.upper_j.tolist()))
        energies.append(min(measured, well.energy(_MEASURED_HIGHEST_V, 0)))
    return max(energies)
