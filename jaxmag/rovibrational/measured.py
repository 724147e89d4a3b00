"""Measured lines of a diatomic without a field."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxmag import printing
from jaxmag.aliases import Numbers, Self, Unchecked
from jaxmag.checks import as_real
from jaxmag.rovibrational.notation import branch_letter

HIGHEST_LABEL = 999  # of v and of J; HITRAN has three digits


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class MeasuredLines:
    """Lines of a diatomic without a field, as `read_lines` gives them and `refine` takes them.

    Each attribute is a NumPy array with an entry for each line. A slice, a mask or a list of
    indices chooses some, as in `lines[lines.upper_v == 1]`.

    Args:
        wavenumbers: In cm-1.
        upper_v: The upper level's v. Like each label, it may be one number for all lines.
        upper_j: The upper level's J.
        lower_v: The lower level's v.
        lower_j: The lower level's J.
        uncertainties: In cm-1, with 0 for those that are not known.
        isotopologues: Such as "13C 16O", or "" for the molecule of whichever model they are for.

    Examples:
        >>> lines = MeasuredLines([2147.081134], upper_v=1, upper_j=1, lower_v=0, lower_j=0)
        >>> lines.names
        ['1-0 R(0)']
    """

    wavenumbers: np.ndarray
    upper_v: np.ndarray
    upper_j: np.ndarray
    lower_v: np.ndarray
    lower_j: np.ndarray
    uncertainties: np.ndarray
    isotopologues: np.ndarray

    def __init__(
        self,
        wavenumbers: Numbers,
        *,
        upper_v: Numbers,
        upper_j: Numbers,
        lower_v: Numbers,
        lower_j: Numbers,
        uncertainties: Numbers = 0.0,
        isotopologues: str | Sequence[str] | np.ndarray = "",
    ) -> None:
        places = np.atleast_1d(as_real("wavenumbers", wavenumbers))
        if places.ndim != 1 or (places <= 0.0).any():
            raise ValueError("wavenumbers must be a list of positive numbers, in cm-1")
        columns = {
            "wavenumbers": places,
            "upper_v": _as_labels("upper_v", upper_v),
            "upper_j": _as_labels("upper_j", upper_j),
            "lower_v": _as_labels("lower_v", lower_v),
            "lower_j": _as_labels("lower_j", lower_j),
            "uncertainties": np.asarray(as_real("uncertainties", uncertainties)),
            "isotopologues": np.asarray(isotopologues, str),
        }
        if (columns["uncertainties"] < 0.0).any():
            raise ValueError("uncertainties cannot be negative")
        for name, values in columns.items():
            if values.shape not in ((), places.shape):
                raise ValueError(
                    f"{name} must have an entry for each of the {len(places)} lines, got the shape "
                    f"{values.shape}"
                )
            object.__setattr__(self, name, np.broadcast_to(values, places.shape).copy())

    def __len__(self) -> int:
        return len(self.wavenumbers)

    def __getitem__(self, chosen: Unchecked[int | slice | np.ndarray | Sequence[int]]) -> Self:
        indices = np.atleast_1d(np.arange(len(self))[chosen])
        return type(self)(**{name: values[indices] for name, values in vars(self).items()})

    @property
    def names(self) -> list[str]:
        """The band, the branch and the lower J of each line, as in "1-0 R(3)"."""
        labels = zip(self.upper_v, self.lower_v, self.upper_j, self.lower_j, strict=True)
        return [
            f"{upper_v}-{lower_v} {branch_letter(int(upper_j - lower_j))}({lower_j})"
            for upper_v, lower_v, upper_j, lower_j in labels
        ]

    def __repr__(self) -> str:
        heading = f"MeasuredLines: {printing.counted(len(self), 'line')}"
        if not len(self):
            return heading
        rows = {
            "wavenumbers": f"{printing.span(self.wavenumbers, '.6f')} cm-1",
            "v": printing.span([self.lower_v, self.upper_v], "g"),
            "J": printing.span([self.lower_j, self.upper_j], "g"),
            "isotopologues": ", ".join(filter(None, dict.fromkeys(self.isotopologues))) or None,
        }
        return printing.block(heading, rows)


def _as_labels(name: str, values: Numbers) -> np.ndarray:
    labels = np.asarray(as_real(name, values))
    if ((labels != np.rint(labels)) | (labels < 0) | (labels > HIGHEST_LABEL)).any():
        raise ValueError(f"{name} must hold whole numbers from 0 to {HIGHEST_LABEL}")
    return labels.astype(int)
