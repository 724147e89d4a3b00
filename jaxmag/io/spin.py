"""The charge and the spin of the model behind a run or a surface file, in any version."""

import re
from collections.abc import Mapping

from jaxmag.checks import as_count, as_scalar
from jaxmag.models.interface import ChargeAndSpin

_AB_INITIO = re.compile(
    r"\b(?:HartreeFock|MP2|FCI), basis=.*, charge=(-?\d+), spin_projection=(-?\d+\.?\d*)"
)


def in_description(text: object) -> ChargeAndSpin | None:
    """The charge and the spin in an ab initio model's description of itself; None for another.

    Before version 3 of either format, a file has them nowhere else.
    """
    match = _AB_INITIO.search(str(text))
    if not match:
        return None
    spin_projection = float(match[2])
    stated = re.search(r", multiplicity=(\d)", str(text))
    multiplicity = int(stated[1]) if stated else round(2 * abs(spin_projection)) + 1
    return ChargeAndSpin(int(match[1]), multiplicity, spin_projection)


def read_spin(content: Mapping) -> tuple[int | None, float | None]:
    """The multiplicity and M_S in a surface file."""
    if content["version"] < 3:
        described = in_description(content["method"]) or ChargeAndSpin(0)
        return described.multiplicity, described.spin_projection
    multiplicity = content["multiplicity"]
    spin_projection = content["spin_projection"]
    if multiplicity is not None:
        multiplicity = as_count("multiplicity", multiplicity)
    if spin_projection is not None:
        spin_projection = float(as_scalar("spin_projection", spin_projection))
    return multiplicity, spin_projection
