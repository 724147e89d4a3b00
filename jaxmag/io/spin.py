"""The charge and the spin of the model behind a file."""

import re
from collections.abc import Mapping

from jaxmag.checks import as_count, as_scalar
from jaxmag.models.interface import ChargeAndSpin


def in_description(text: object) -> ChargeAndSpin | None:
    """Before version 3 of either format, they stand only in an ab initio model's description of
    itself.
    """
    if not (
        match := re.search(
            r"\b(?:HartreeFock|MP2|FCI), basis=.*, charge=(-?\d+), spin_projection=(-?\d+\.?\d*)",
            str(text),
        )
    ):
        return None
    spin, stated = float(match[2]), re.search(r", multiplicity=(\d)", str(text))
    return ChargeAndSpin(
        int(match[1]), int(stated[1]) if stated else round(2 * abs(spin)) + 1, spin
    )


def read_spin(content: Mapping) -> tuple[int | None, float | None]:
    """The multiplicity and M_S in a surface file."""
    if content["version"] < 3:
        return (in_description(content["method"]) or ChargeAndSpin(0))[1:]
    multiplicity, spin = content["multiplicity"], content["spin_projection"]
    return (
        None if multiplicity is None else as_count("multiplicity", multiplicity),
        None if spin is None else float(as_scalar("spin_projection", spin)),
    )
