"""Lines as a table of numbers, in CSV."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxmag import units
from jaxmag.io.files import write_columns
from jaxmag.rovibrational.lines import QuantumLines
from jaxmag.rovibrational.notation import quantum_numbers


def write(
    path: Path,
    lines: QuantumLines,
    is_listed: Bool[np.ndarray, "*fields lines"],
    overwrite: bool,
    *,
    strengths: Float[np.ndarray, "*fields"] | None = None,
) -> None:
    """Write a row for each line that `is_listed`: field after field, by rising wavenumber.

    The lines know only the size of their field. `strengths` can give it its sign.
    """
    fields = np.asarray(lines.field if strengths is None else strengths)[..., None]
    lower = np.asarray(lines.lower)
    upper = np.asarray(lines.upper)

    # Each column broadcasts to the axes (fields, lines), or (lines,) for one field.
    columns = {
        "field_B0": fields,
        "field_T": fields / units.tesla,
        "wavenumber_cm-1": np.asarray(lines.wavenumbers),
        "intensity_km/mol": np.asarray(lines.intensities),
        "polarization": np.asarray(lines.polarizations),
    }
    for end, indices in (("lower", lower), ("upper", upper)):
        for symbol, numbers in quantum_numbers(lines.levels).items():
            columns[f"{symbol}_{end}"] = numbers[indices]
    columns["shift_cm-1"] = np.asarray(lines.shifts)
    columns["einstein_a_1/s"] = np.asarray(lines.einstein_a)
    columns["lower_cm-1"] = np.take_along_axis(np.asarray(lines.levels.wavenumbers), lower, -1)
    columns["spin_weight"] = np.take_along_axis(np.asarray(lines.levels.spin_weights), upper, -1)
    columns["temperature_K"] = np.asarray(lines.temperature)[..., None]

    order = np.argsort(columns["wavenumber_cm-1"], axis=-1)
    is_listed_in_order = np.take_along_axis(is_listed, order, -1)
    rows = {}
    for name, values in columns.items():
        in_order = np.take_along_axis(np.broadcast_to(values, order.shape), order, -1)
        rows[name] = in_order[is_listed_in_order]
    write_columns(path, rows, overwrite)
