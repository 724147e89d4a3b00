"""`tabulate`: the work of `fitting.tabulation`, saved to a file and resumed from it."""

import dataclasses
from functools import partial
from pathlib import Path

import numpy as np

from jaxmag.aliases import FieldLike, ModelLike, Numbers, PathLike, Unchecked
from jaxmag.fitting import tabulation
from jaxmag.io.files import read_document
from jaxmag.io.same_work import Values, as_begun, require_same_settings, require_same_values
from jaxmag.io.surfaces import VERSION, claimed, form_of, write_surface
from jaxmag.io.tabulated import PLAN, read_samples, sample_entries
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Probe
from jaxmag.models.tables.interface import AbstractTable, Samples


def tabulate(
    model: ModelLike,
    *,
    field: FieldLike,
    bond_lengths: Numbers | None = None,
    angles: Unchecked[int | None] = None,
    path: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> AbstractTable:
    """Turn a two-atom model into a spline surface at one field strength. For a range of them, see
    `fit_surface`.

    Args:
        model: Any model of two atoms, such as `HartreeFock`.
        field: A number or a 3-vector, of which only the strength counts.
        bond_lengths: In bohr; by default 49 from 0.55 to 3.5 times the sum of the covalent radii.
        angles: None gives the paper's in-plane form. A number of angles to the field, such as 8,
            gives the three-dimensional form.
        path: A file in .json, to which the points are saved as they come.
        resume: Whether to continue the tabulation in `path`, if there is one.
        overwrite: Whether to replace a file that exists.
        progress: Whether to show a bar.

    Returns:
        A surface, with dipoles if the model gives them.
    """
    adapted = as_model(model)
    samples = tabulation.empty_samples(adapted, field, bond_lengths, angles)
    with claimed(path, "table", resume, overwrite) as (file, resuming):
        if file is not None and resuming:
            adapted, samples = _resume(file, adapted, samples)
        elif file is not None:
            _save(file, samples)
        write = None if file is None else partial(_save, file)
        samples = tabulation.complete(adapted, samples, write, progress)
    return tabulation.spline_surface(samples)


def _save(file: Path, samples: Samples) -> None:
    write_surface(file, "table", sample_entries(samples))


def _resume(file: Path, model: AbstractModel, planned: Samples) -> tuple[AbstractModel, Samples]:
    """The model as the file's tabulation began with it, and the samples so far.

    It is an error if the settings differ, or the model's results at the first and the last point.
    """
    with read_document(file, "surface", VERSION) as content:
        if form_of(content) != "table":
            raise ValueError("it holds a fit, which a tabulation cannot resume")
        samples = read_samples(content)
    model = as_begun(model, samples.method)
    asked = vars(planned) | {"method": model.describe()}
    require_same_settings(file, vars(samples), asked, ("method", "symbols", *PLAN))

    n_done = len(samples.energies)
    if n_done > 0:
        for index in {0, n_done - 1}:
            _require_same_point(file, model, samples, index)
    # Files of older versions may lack the spin.
    samples = dataclasses.replace(
        samples, multiplicity=planned.multiplicity, spin_projection=planned.spin_projection
    )
    return model, samples


def _require_same_point(file: Path, model: AbstractModel, samples: Samples, index: int) -> None:
    stored = Values(
        energy=samples.energies[index],
        forces=samples.forces[index],
        curvature=samples.curvatures[index],
        dipole=None if samples.dipoles is None else samples.dipoles[index],
    )
    field = np.array([0.0, 0.0, samples.field])
    point = Probe(model).fresh(samples.geometries()[index], field)
    recomputed = Values(
        point.energy, point.forces, tabulation.stored_curvature(point), point.dipole
    )
    require_same_values(file, model, stored, recomputed)
