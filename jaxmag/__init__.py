"""Differentiable molecular dynamics in a magnetic field."""

from jaxmag import units
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.status import Status

__all__ = ["AbstractModel", "Evaluation", "Status", "units"]
