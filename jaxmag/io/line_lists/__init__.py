"""Line lists for other programs: `save_lines`.

`listing.py` turns `QuantumLines` into the states and transitions that a database lists. `hitran.py`
and `exomol.py` write those, and `columns.py` writes a plain table.
"""

from pathlib import Path

from jaxmag.aliases import PathLike, Unchecked
from jaxmag.checks import is_traced
from jaxmag.io.line_lists import columns, exomol, hitran
from jaxmag.io.line_lists.listing import has_dipole
from jaxmag.rovibrational.lines import QuantumLines

_SUFFIXES = (".csv", ".par", ".states")


def files_of_line_list(path: Path) -> list[Path]:
    """All files that `save_lines` writes for this name."""
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(
            f"{path}: a line list ends in .csv, in .par for HITRAN's format, or in .states for "
            "ExoMol's"
        )
    return exomol.files(path) if suffix == ".states" else [path]


def save_lines(path: PathLike, lines: Unchecked[QuantumLines], *, overwrite: bool = False) -> None:
    """Write quantum lines for other programs, in the format that the suffix names.

    | Suffix | Format |
    |---|---|
    | `.csv` | A table with a row for each line. It also takes the lines of several fields. |
    | `.par` | HITRAN's rows of 160 characters, with the intensities at 296 K. |
    | `.states` | ExoMol's states, with its `.trans`, `.pf` and `.def` beside them. |

    In a field, each M is a state of its own. At zero field, HITRAN's and ExoMol's files have one
    row for all M, as those databases do. Lines with a transition dipole below 1e-8 debye are left
    out.

    Args:
        path: The file's name.
        lines: The result of `quantum_lines`.
        overwrite: Whether files that exist may be replaced.
    """
    path = Path(path)
    files_of_line_list(path)
    if not isinstance(lines, QuantumLines):
        raise TypeError(f"lines must be the result of quantum_lines, got {type(lines).__name__}")
    if is_traced(lines):
        raise TypeError("lines cannot be saved under jit, vmap or grad: return them first")
    if lines.einstein_a is None:
        raise ValueError(
            "these lines have no Einstein coefficients, since an earlier release made them: "
            "compute them again"
        )

    suffix = path.suffix.lower()
    if suffix == ".csv":
        columns.write(path, lines, has_dipole(lines), overwrite)
        return
    if lines.wavenumbers.ndim > 1:
        raise ValueError(
            f"a {suffix} file holds the lines of one field, and these are a batch: save each "
            "field by itself, or all as .csv"
        )
    if suffix == ".par":
        hitran.write(path, lines, overwrite)
    else:
        exomol.write(path, lines, overwrite)
