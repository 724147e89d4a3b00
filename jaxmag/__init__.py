"""Differentiable molecular dynamics in a magnetic field."""

from jaxmag import units
from jaxmag.models.functions import Model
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

__all__ = [
    "ACM",
    "EXP",
    "TAJ",
    "AbstractModel",
    "AbstractSplitting",
    "Evaluation",
    "ExactKick",
    "FieldFree",
    "Langevin",
    "Model",
    "Scheme",
    "SimulationError",
    "State",
    "Status",
    "Trajectory",
    "heh_plus",
    "schemes",
    "simulate",
    "sweep",
    "thermal_state",
    "units",
]
