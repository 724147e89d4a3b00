"""Differentiable molecular dynamics in a magnetic field."""

from jaxmag import moved, plot, units, upgrades
from jaxmag.analysis.infrared import infrared
from jaxmag.analysis.invariants import (
    angular_momentum,
    bond_angles,
    bond_lengths,
    center_of_mass,
    cyclotron_frequency,
    energy_drift,
    pseudomomentum,
    temperature,
)
from jaxmag.analysis.magnetic import magnetizability, rotational_g
from jaxmag.analysis.properties import Properties, properties
from jaxmag.analysis.spectrum import Peaks, Spectrum, spectrum
from jaxmag.harmonic.geometry import optimize_geometry
from jaxmag.harmonic.intensities import InfraredLines, infrared_lines
from jaxmag.harmonic.modes import NormalModes, normal_modes
from jaxmag.harmonic.tracking import ModeScan
from jaxmag.io.geometry import Geometry, Molecule, read_geometry, read_molecule
from jaxmag.io.line_lists import save_lines
from jaxmag.io.measured.curves import read_curve
from jaxmag.io.measured.lines import read_lines
from jaxmag.io.propagators import load_propagator, save_propagator
from jaxmag.io.runs.extxyz import to_ase
from jaxmag.io.runs.saving import load, load_settings, save
from jaxmag.io.runs.streaming import SavedRun, simulate_to_file
from jaxmag.io.surfaces import load_surface, save_surface
from jaxmag.io.table import read_table
from jaxmag.models.ab_initio.fci import FCI
from jaxmag.models.ab_initio.hartree_fock import MP2, HartreeFock
from jaxmag.models.ase_calculator import ASEModel
from jaxmag.models.derived.composite import Composite
from jaxmag.models.derived.interface import AbstractDerivedModel
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.fitted.surface import FitErrors, FittedSurface
from jaxmag.models.functions import Model
from jaxmag.models.interface import AbstractModel, ElectronicProperties
from jaxmag.models.neighbor_list import NeighborListModel
from jaxmag.models.phase_space import PhaseSpaceModel
from jaxmag.models.surface import AbstractSurface
from jaxmag.models.tables.interface import AbstractTable
from jaxmag.models.tables.planar_diatomic import PlanarDiatomic, heh_plus
from jaxmag.propagators import schemes
from jaxmag.propagators.acm import ACM
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.field_free import FieldFree
from jaxmag.propagators.filtered import FilteredVerlet
from jaxmag.propagators.gyration import Gyration
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.langevin import Langevin
from jaxmag.propagators.schemes import Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.splitting import AbstractSplitting
from jaxmag.propagators.state import State, thermal_state
from jaxmag.propagators.taj import TAJ
from jaxmag.rovibrational.levels import Levels, levels
from jaxmag.rovibrational.lines import QuantumLines, quantum_lines
from jaxmag.rovibrational.measured import MeasuredLines
from jaxmag.rovibrational.refine import Refinement, refine
from jaxmag.simulation.ensembles.ensemble import ensemble
from jaxmag.simulation.simulate import simulate, sweep
from jaxmag.simulation.trajectory import SimulationError, Trajectory
from jaxmag.status import Status
from jaxmag.tuning.plan import Plan
from jaxmag.tuning.problem import Errors
from jaxmag.tuning.recommend import recommend
from jaxmag.tuning.tune import Tuning, tune
from jaxmag.version import __version__ as __version__
from jaxmag.workflows.fit_surface import fit_surface
from jaxmag.workflows.mode_scan import mode_scan
from jaxmag.workflows.tabulate import tabulate

moved.restore_former_paths()
upgrades.upgrade_when_unpickled()

__all__ = [
    "ACM",
    "EXP",
    "FCI",
    "MP2",
    "TAJ",
    "ASEModel",
    "AbstractDerivedModel",
    "AbstractModel",
    "AbstractPropagator",
    "AbstractSplitting",
    "AbstractSurface",
    "AbstractTable",
    "Composite",
    "ElectronicProperties",
    "Errors",
    "Evaluation",
    "ExactKick",
    "FieldFree",
    "FilteredVerlet",
    "FitErrors",
    "FittedSurface",
    "Geometry",
    "Gyration",
    "HartreeFock",
    "InfraredLines",
    "Langevin",
    "Levels",
    "MeasuredLines",
    "ModeScan",
    "Model",
    "Molecule",
    "NeighborListModel",
    "NormalModes",
    "Peaks",
    "PhaseSpaceModel",
    "Plan",
    "PlanarDiatomic",
    "Properties",
    "QuantumLines",
    "Refinement",
    "SavedRun",
    "Scheme",
    "SimulationError",
    "Snapshot",
    "Spectrum",
    "State",
    "Status",
    "Trajectory",
    "Tuning",
    "angular_momentum",
    "bond_angles",
    "bond_lengths",
    "center_of_mass",
    "cyclotron_frequency",
    "energy_drift",
    "ensemble",
    "fit_surface",
    "heh_plus",
    "infrared",
    "infrared_lines",
    "levels",
    "load",
    "load_propagator",
    "load_settings",
    "load_surface",
    "magnetizability",
    "mode_scan",
    "normal_modes",
    "optimize_geometry",
    "plot",
    "properties",
    "pseudomomentum",
    "quantum_lines",
    "read_curve",
    "read_geometry",
    "read_lines",
    "read_molecule",
    "read_table",
    "recommend",
    "refine",
    "rotational_g",
    "save",
    "save_lines",
    "save_propagator",
    "save_surface",
    "schemes",
    "simulate",
    "simulate_to_file",
    "spectrum",
    "sweep",
    "tabulate",
    "temperature",
    "thermal_state",
    "to_ase",
    "tune",
    "units",
]
