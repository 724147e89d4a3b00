"""Differentiable molecular dynamics in a magnetic field."""

from jaxmag import units
from jaxmag.analysis.geometry import optimize_geometry
from jaxmag.analysis.invariants import bond_lengths, center_of_mass, cyclotron_frequency, energy_drift, pseudomomentum
from jaxmag.analysis.modes import normal_modes
from jaxmag.analysis.spectrum import spectrum
from jaxmag.models.functions import Model
from jaxmag.models.hartree_fock import HartreeFock
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.models.planar_diatomic import heh_plus
from jaxmag.propagators import schemes
from jaxmag.propagators.acm import ACM
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.field_free import FieldFree
from jaxmag.propagators.langevin import Langevin
from jaxmag.propagators.schemes import Scheme
from jaxmag.propagators.splitting import AbstractSplitting
from jaxmag.propagators.state import State, thermal_state
from jaxmag.propagators.taj import TAJ
from jaxmag.simulation.simulate import simulate, sweep
from jaxmag.simulation.trajectory import SimulationError, Trajectory
from jaxmag.status import Status
from jaxmag.tuning.tune import tune

__all__ = [
    "ACM",
    "EXP",
    "TAJ",
    "AbstractModel",
    "AbstractSplitting",
    "Evaluation",
    "ExactKick",
    "FieldFree",
    "HartreeFock",
    "Langevin",
    "Model",
    "Scheme",
    "SimulationError",
    "State",
    "Status",
    "Trajectory",
    "bond_lengths",
    "center_of_mass",
    "cyclotron_frequency",
    "energy_drift",
    "heh_plus",
    "normal_modes",
    "optimize_geometry",
    "pseudomomentum",
    "schemes",
    "simulate",
    "spectrum",
    "sweep",
    "thermal_state",
    "tune",
    "units",
]
