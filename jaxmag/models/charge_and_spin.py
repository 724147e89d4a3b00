"""What a model states of its electrons, for fits and files."""

from typing import NamedTuple

import numpy as np

from jaxmag.checks import is_traced
from jaxmag.models.interface import AbstractModel


class ChargeAndSpin(NamedTuple):
    """What a model states of its electrons, as files keep it."""

    charge: int | float
    multiplicity: int | None = None
    spin_projection: float | None = None


def charge_and_spin(model: AbstractModel) -> ChargeAndSpin | None:
    """None unless the numbers agree with `charges`: a user's class may have given these names
    another meaning.
    """
    charge, electrons = model.charge, model.electrons
    if not (
        isinstance(charge, int | float) and isinstance(electrons, int | float) and electrons > 0
    ):
        return None
    if (
        not is_traced(model.charges)
        and abs(np.sum(np.asarray(model.charges)) - electrons - charge) > 1e-4
    ):
        return None
    charge = round(charge) if abs(charge - round(charge)) < 1e-4 else charge
    if not isinstance(model.multiplicity, int):
        return ChargeAndSpin(charge)
    spin = float(model.spin_projection) if isinstance(model.spin_projection, int | float) else None
    return ChargeAndSpin(charge, model.multiplicity, spin)
