"""`tabulate`."""

import dataclasses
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
            adapted, samples = _resumed_samples(file, adapted, samples)
        elif file is not None:
            write_surface(file, "table", sample_entries(samples))
        write = (
            None
            if file is None
            else lambda so_far: write_surface(file, "table", sample_entries(so_far))
        )
        samples = tabulation.complete(adapted, samples, write, progress)
    return tabulation.spline_surface(samples)


def _resumed_samples(
    file: Path, model: AbstractModel, planned: Samples
) -> tuple[AbstractModel, Samples]:
    with read_document(file, "surface", VERSION) as content:
        if form_of(content) != "table":
            raise ValueError("it holds a fit, which a tabulation cannot resume")
        samples = read_samples(content)
    model = as_begun(model, samples.method)
    require_same_settings(
        file,
        vars(samples),
        vars(planned) | {"method": model.describe()},
        ("method", "symbols", *PLAN),
    )
    for k in {0, len(samples.energies) - 1} if len(samples.energies) else ():
        point = Probe(model).fresh(samples.geometries()[k], np.array([0.0, 0.0, samples.field]))
        dipole = None if samples.dipoles is None else samples.dipoles[k]
        curvature = np.zeros((6, 6)) if point.curvature is None else point.curvature
        stored = Values(samples.energies[k], samples.forces[k], samples.curvatures[k], dipole)
        require_same_values(
            file, model, stored, Values(point.energy, point.forces, curvature, point.dipole)
        )
    return model, dataclasses.replace(
        samples, multiplicity=planned.multiplicity, spin_projection=planned.spin_projection
    )
