"""`read_lines`."""

from pathlib import Path

from jaxmag import units
from jaxmag.aliases import PathLike, Unchecked
from jaxmag.io import text
from jaxmag.io.measured import line_table, par
from jaxmag.io.measured.headers import FREQUENCY, settled_unit
from jaxmag.rovibrational.measured import MeasuredLines


def read_lines(path: PathLike, *, line_unit: Unchecked[str | None] = None) -> MeasuredLines:
    """Measured lines of a closed-shell diatomic without a field, with their v and J.

    Args:
        path: HITRAN's `.par`, which may hold several isotopologues. Or a table under a header such
            as `wavenumber, v', J', v", J"` or `frequency (MHz), line`, with names such as 1-0 R(3).
            Columns `uncertainty` and `isotopologue` are optional, and others are passed over.
        line_unit: "cm-1", "kHz", "MHz", "GHz" or "THz", for a table that does not state it.

    Returns:
        `MeasuredLines` in cm-1 and in the order of the file, for `refine`.
    """
    path = Path(path)
    asked_unit = FREQUENCY.asked(line_unit)
    lines = text.read_lines(path, indented=True)
    if par.is_par(lines) or path.suffix.lower() == ".par":
        settled_unit(path, FREQUENCY, units.inverse_cm, asked_unit)
        return par.read(path, lines)
    unindented = [line._replace(text=line.text.lstrip(" ")) for line in lines]
    return line_table.read(path, unindented, asked_unit)
