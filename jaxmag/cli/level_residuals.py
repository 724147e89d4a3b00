"""What `jaxmag levels` writes and says of its fit to measured lines."""

from pathlib import Path

import numpy as np

import jaxmag as jm
from jaxmag.cli import output
from jaxmag.io.files import write_columns
from jaxmag.models.names import formula
from jaxmag.plot.axes import literal
from jaxmag.plot.residuals import residuals_figure

FILES = ("residuals.csv", "residuals.png")
_PRINTED_BANDS = 12


def write_residuals(out: Path, refinement: jm.Refinement, overwrite: bool) -> None:
    """A table with a row for each measured line, and its picture."""
    table, picture = (out / name for name in FILES)
    lines = refinement.lines
    columns = {
        "wavenumber_cm-1": lines.wavenumbers,
        "v_upper": lines.upper_v,
        "J_upper": lines.upper_j,
        "v_lower": lines.lower_v,
        "J_lower": lines.lower_j,
        "calculated_cm-1": lines.wavenumbers - refinement.residuals,
        "residual_cm-1": refinement.residuals,
        "calculated_error_cm-1": refinement.errors,
        "is_outlier": refinement.outliers.astype(int),
    }
    write_columns(table, columns, overwrite)
    title = f"{literal(formula(refinement.model))} without a field, against the measured lines"
    output.save_figure(residuals_figure(refinement, title), picture, overwrite)


def print_residuals(refinement: jm.Refinement) -> None:
    """A row for each band."""
    lines = refinement.lines
    bands = np.unique(np.column_stack([lines.lower_v, lines.upper_v]), axis=0)
    rows = []
    for lower_v, upper_v in bands[:_PRINTED_BANDS]:
        in_band = (lines.lower_v == lower_v) & (lines.upper_v == upper_v)
        band = f"{upper_v}-{lower_v}"
        is_fitted = in_band & ~refinement.outliers
        n_outliers = str((in_band & refinement.outliers).sum())
        if not is_fitted.any():
            rows.append((band, "0", "", "", "", n_outliers))
            continue
        residuals = refinement.residuals[is_fitted]
        highest_j = str(lines.lower_j[is_fitted].max())
        rms = f"{np.sqrt(np.mean(residuals**2)):.1e}"
        largest = f"{np.abs(residuals).max():.1e}"
        rows.append((band, str(len(residuals)), highest_j, rms, largest, n_outliers))
    print("\nMeasured less calculated lines without a field, in cm-1:")
    output.print_table(("band", "lines", "highest J", "RMS", "largest", "set aside"), rows)
    if len(bands) > _PRINTED_BANDS:
        print(f"{FILES[0]} has {len(bands) - _PRINTED_BANDS} more bands.")
    print()
