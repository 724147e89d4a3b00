"""The entries of a surface file that holds a fit, finished or not.

The first half of this file writes them, and the second reads and checks them.

    method, symbols, masses, charges, fields, ...    the model, and the settings of the fit
    points                                           what the model gave
    sampling                                         what a fit needs to go on
    fit, errors, geometry                            the finished surface

In `fit`, a dense polynomial has its `degrees` and all its `coefficients`. A sparse one has its
`monomials`, any `partners`, the `terms` as pairs (monomial, output or partner), and one of its
`coefficients` for each term.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from jaxmag.aliases import Unchecked
from jaxmag.checks import as_count, as_particles, as_real, on_device
from jaxmag.chemistry.elements import atoms
from jaxmag.fitting.dense_terms import MAX_DEGREE, MAX_ORDER
from jaxmag.fitting.few_body_terms import MAX_FACTORS
from jaxmag.fitting.records import FitSettings, Planned, Sampling, Survey
from jaxmag.fitting.rules import DEFAULT_MAX_ENERGY, FEW_BODY_ATOMS, MAX_ATOMS
from jaxmag.io.spin import read_spin
from jaxmag.models.fitted.covariants import n_connection_vectors, n_dipole_vectors
from jaxmag.models.fitted.few_body import FewBodySurface
from jaxmag.models.fitted.invariants import Invariants
from jaxmag.models.fitted.polynomial import Polynomial, term_count
from jaxmag.models.fitted.region import Region
from jaxmag.models.fitted.sparse import BilinearPolynomial, Monomials, SparsePolynomial
from jaxmag.models.fitted.surface import FitErrors, FittedSurface, Points
from jaxmag.models.fitted.variables import VariableLayout

Content: TypeAlias = Mapping  # of JSON values

_MAX_MONOMIALS = 10_000  # more than any fit has; a spoilt file must not fill the memory
_ANY = -1  # in place of the length of an axis


def _as_lists(values: Mapping[str, object]) -> dict[str, object]:
    """With nested lists in place of arrays and tuples."""
    return {
        name: None if value is None else np.asarray(value).tolist()
        for name, value in values.items()
    }


def sampling_entries(sampling: Sampling) -> dict[str, object]:
    """The entries of a fit under way, from which it can be resumed."""
    settings = sampling.settings._asdict()
    method = settings.pop("method")
    progress = {
        **_as_lists(sampling.survey._asdict()),
        "rounds": sampling.rounds,
        "enclosed": sampling.enclosed,
        "failures": sampling.failures,
        "planned": _as_lists(sampling.planned._asdict()),
    }
    return {
        **_as_lists(settings),
        "method": method,
        "evaluations": sampling.evaluations,
        "sampling": progress,
        "points": None if sampling.points is None else _as_lists(vars(sampling.points)),
    }


def surface_entries(surface: FittedSurface) -> dict[str, object]:
    """The entries of a finished surface."""
    fit: dict[str, object] = {
        "spin_projection": surface.spin_projection,
        "electrons": surface.electrons,
        "total_charge": surface.total_charge,
        **_as_lists(vars(surface.invariants)),
        **_as_lists(vars(surface.region)),
    }
    if isinstance(surface, FewBodySurface):
        fit["triangles"] = surface.triangles
    fit["energy"] = _polynomial_entries(surface.energy_fit)
    fit["connection"] = _polynomial_entries(surface.connection_fit)
    fit["dipole"] = _polynomial_entries(surface.dipole_fit)
    fit["dboc"] = _polynomial_entries(surface.dboc_fit)

    particles = {"symbols": surface.symbols, "masses": surface.masses, "charges": surface.charges}
    return {
        "method": surface.method,
        **_as_lists(particles),
        "fields": surface.fields,
        "max_energy": surface.max_energy,
        "multiplicity": surface.multiplicity,
        # This is the M_S that the model stated. The one in `fit` may have been fitted.
        "spin_projection": None if surface.multiplicity is None else surface.spin_projection,
        "evaluations": surface.evaluations,
        "errors": surface.errors._asdict(),
        "geometry": np.asarray(surface.geometry).tolist(),
        "fit": fit,
        "points": _as_lists(vars(surface.points)),
    }


def _polynomial_entries(
    polynomial: Polynomial | SparsePolynomial | BilinearPolynomial | None,
) -> dict[str, object] | None:
    if polynomial is None:
        return None
    if isinstance(polynomial, Polynomial):
        return _as_lists({"degrees": polynomial.degrees, "coefficients": polynomial.coefficients})
    table = np.asarray(polynomial.coefficients).T  # (monomials, outputs or partners)
    partners = polynomial.partners.factors if isinstance(polynomial, BilinearPolynomial) else None
    entries = {
        "monomials": polynomial.monomials.factors,
        "partners": partners,
        "terms": np.argwhere(table),
        "coefficients": table[table != 0.0],
    }
    return _as_lists(entries)


def _array(content: Content, name: str, *shape: int) -> np.ndarray:
    """The entry as finite numbers in this shape, whose first length may be `_ANY`."""
    array = np.asarray(as_real(name, content[name]))
    if array.size == 0 and shape[:1] == (_ANY,):  # an empty list does not tell its other axes
        return array.reshape(0, *shape[1:])
    has_shape = array.ndim == len(shape) and all(
        wanted in (_ANY, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not has_shape:
        wanted_shape = str(shape).replace(str(_ANY), "n")
        raise ValueError(f"{name} must have shape {wanted_shape}, got {array.shape}")
    return array


def _optional_array(content: Content, name: str, *shape: int) -> np.ndarray | None:
    return None if content[name] is None else _array(content, name, *shape)


def _number(content: Content, name: str) -> float:
    return float(_array(content, name))


def _counts(name: str, values: Unchecked[Sequence]) -> tuple[int, ...]:
    """A list of whole numbers from 0 on."""
    return tuple(as_count(name, value, minimum=0) for value in values)


def _indices(content: Content, name: str, width: int, limits: int | tuple[int, ...]) -> np.ndarray:
    """Rows of `width` indices, which lie below one limit, or below one for each column."""
    array = _array(content, name, _ANY, width)
    is_index = (array == np.rint(array)) & (array >= 0) & (array < limits)
    if len(array) == 0 or not is_index.all():
        raise ValueError(f"{name} must hold whole numbers from 0 to below {limits}")
    return array.astype(int)


def _read_molecule(
    content: Content,
) -> tuple[tuple[str, ...] | None, np.ndarray, np.ndarray, tuple[float, float]]:
    """The symbols, the masses, the charges and the range of fields."""
    masses, charges = as_particles(content["masses"], content["charges"])
    symbols = None
    if content["symbols"] is not None:
        symbols = tuple(atom.symbol for atom in atoms(content["symbols"]))
    low, high = _array(content, "fields", 2).tolist()
    symbols_match = not symbols or len(symbols) == len(masses)
    if not (2 <= len(masses) <= MAX_ATOMS and symbols_match and 0.0 <= low < high):
        raise ValueError(
            f"a fit has 2 to {MAX_ATOMS} atoms, a symbol for each or none, and fields "
            "0 <= low < high"
        )
    return symbols, np.asarray(masses), np.asarray(charges), (low, high)


def _read_points(content: Content, n_atoms: int) -> Points:
    n_points = len(content["energies"])
    n_above_diagonal = 3 * n_atoms * (3 * n_atoms - 1) // 2
    return Points(
        positions=_array(content, "positions", n_points, n_atoms, 3),
        fields=_array(content, "fields", n_points, 3),
        held_out=np.array(content["held_out"], bool).reshape(n_points),
        energies=_array(content, "energies", n_points),
        forces=_array(content, "forces", n_points, n_atoms, 3),
        curvatures=_optional_array(content, "curvatures", n_points, n_above_diagonal),
        dipoles=_optional_array(content, "dipoles", n_points, 3),
        dboc_traces=_optional_array(content, "dboc_traces", n_points, n_atoms),
    )


def read_sampling(content: Content) -> Sampling:
    """The state of a fit, from a file that `fit_surface` wrote."""
    settings = _read_settings(content)
    progress = content["sampling"]
    points = content["points"]
    return Sampling(
        settings=settings,
        survey=_read_survey(progress, settings, content["version"]),
        planned=_read_planned(progress["planned"], settings.n_atoms),
        points=None if points is None else _read_points(points, settings.n_atoms),
        rounds=as_count("rounds", progress["rounds"], minimum=0),
        enclosed=bool(progress["enclosed"]),
        evaluations=as_count("evaluations", content["evaluations"]),
        failures=tuple(map(str, progress["failures"])),
    )


def _read_settings(content: Content) -> FitSettings:
    symbols, masses, charges, fields = _read_molecule(content)
    multiplicity, spin_projection = read_spin(content)
    if content.get("bond_lengths") is None:
        bond_lengths = None
        max_energy = _number(content, "max_energy")
    else:
        shortest, longest = _array(content, "bond_lengths", 2).tolist()
        bond_lengths = (shortest, longest)
        max_energy = DEFAULT_MAX_ENERGY  # the entry is the finished surface's own, and no setting
    return FitSettings(
        method=str(content["method"]),
        symbols=symbols,
        masses=masses,
        charges=charges,
        start=_array(content, "start", len(masses), 3),
        fields=fields,
        max_energy=max_energy,
        seed=_counts("seed", content["seed"]),
        dboc=bool(content["dboc"]),
        max_points=as_count("max_points", content["max_points"]),
        multiplicity=multiplicity,
        spin_projection=spin_projection,
        bond_lengths=bond_lengths,
    )


def _read_survey(progress: Content, settings: FitSettings, version: int) -> Survey:
    kinds = _array(progress, "kinds", settings.n_atoms)
    # Before version 3, no field was sampled beyond those asked for.
    strongest = _number(progress, "strongest") if version > 2 else settings.fields[1]
    return Survey(
        start_energy=_number(progress, "start_energy"),
        minimum=_array(progress, "minimum", settings.n_atoms, 3),
        kinds=tuple(map(int, kinds)),
        electrons=_number(progress, "electrons"),
        total_charge=_number(progress, "total_charge"),
        strongest=strongest,
        rotors=_counts("rotors", progress.get("rotors", ())),
    )


def _read_planned(content: Content, n_atoms: int) -> Planned:
    positions = _array(content, "positions", _ANY, n_atoms, 3)
    n_points = len(positions)
    return Planned(
        positions=positions,
        fields=_array(content, "fields", _ANY, 3).reshape(n_points, 3),
        held_out=np.array(content["held_out"], bool).reshape(n_points),
    )


def read_surface(content: Content) -> FittedSurface:
    """The finished surface in a file."""
    symbols, masses, charges, fields = _read_molecule(content)
    n_atoms = len(masses)
    layout = VariableLayout(n_atoms)
    fit = content["fit"]
    errors = _read_errors(content["errors"])
    region = _read_region(fit, layout)
    read_polynomials = _read_dense_fits if n_atoms < FEW_BODY_ATOMS else _read_few_body_fits
    make_surface = read_polynomials(fit, layout)
    multiplicity, _ = read_spin(content)
    geometry = _array(content, "geometry", n_atoms, 3)
    return make_surface(
        masses=on_device(masses),
        charges=on_device(charges),
        geometry=on_device(geometry),
        symbols=symbols,
        invariants=_read_invariants(fit, layout),
        region=region,
        points=_read_points(content["points"], n_atoms),
        spin_projection=_number(fit, "spin_projection"),
        electrons=_number(fit, "electrons"),
        total_charge=_number(fit, "total_charge"),
        multiplicity=multiplicity,
        method=str(content["method"]),
        fields=fields,
        max_energy=_number(content, "max_energy"),
        evaluations=as_count("evaluations", content["evaluations"]),
        errors=errors,
    )


def _read_errors(errors: Content) -> FitErrors:
    return FitErrors(
        energy=_number(errors, "energy"),
        forces=_number(errors, "forces"),
        curvature=_number(errors, "curvature"),
        dipole=None if errors["dipole"] is None else _number(errors, "dipole"),
    )


def _read_invariants(fit: Content, layout: VariableLayout) -> Invariants:
    return Invariants(
        reach=on_device(_array(fit, "reach", layout.n_pairs)),
        centre=on_device(_array(fit, "centre", layout.n_variables)),
        scale=on_device(_array(fit, "scale", layout.n_variables)),
    )


def _read_region(fit: Content, layout: VariableLayout) -> Region:
    orders = _array(fit, "orders", _ANY, layout.n_atoms).astype(int).tolist()
    normals = _array(fit, "normals", _ANY, layout.n_pairs)
    are_permutations = all(sorted(order) == list(range(layout.n_atoms)) for order in orders)
    limits_each_distance = len(normals) >= 2 * layout.n_pairs
    if not (orders and are_permutations and limits_each_distance):
        raise ValueError("a fit needs normals, and orders that each name every atom once")
    bounds = _array(fit, "bounds", len(normals))
    return Region(on_device(normals), on_device(bounds), tuple(map(tuple, orders)))


def _read_dense_fits(fit: Content, layout: VariableLayout) -> Callable[..., FittedSurface]:
    """The constructor of a surface of 2 to 4 atoms, with the polynomials filled in."""

    def optional(name: str, n_outputs: int, *, derivatives: bool) -> Polynomial | None:
        if fit[name] is None:
            return None
        return _read_dense(fit[name], layout, n_outputs, derivatives=derivatives)

    n_atoms = layout.n_atoms
    n_connection_outputs = n_atoms * n_connection_vectors(n_atoms)
    return partial(
        FittedSurface,
        energy_fit=_read_dense(fit["energy"], layout, 1, derivatives=True),
        connection_fit=optional("connection", n_connection_outputs, derivatives=True),
        dipole_fit=optional("dipole", n_dipole_vectors(n_atoms), derivatives=False),
        dboc_fit=optional("dboc", n_atoms, derivatives=True),
    )


def _read_dense(
    content: Content, layout: VariableLayout, n_outputs: int, *, derivatives: bool
) -> Polynomial:
    degrees = _counts("degrees", content["degrees"])
    within_limits = 0 < len(degrees) <= MAX_ORDER + 1 and degrees[0] <= MAX_DEGREE
    if not within_limits or (np.diff(degrees) > 0).any():
        raise ValueError(
            f"degrees must be at most {MAX_ORDER + 1} numbers that fall from at most {MAX_DEGREE}"
        )
    coefficients = _array(content, "coefficients", term_count(layout, degrees), n_outputs)
    return Polynomial.from_coefficients(layout, degrees, coefficients, derivatives=derivatives)


def _read_few_body_fits(fit: Content, layout: VariableLayout) -> Callable[..., FittedSurface]:
    """The constructor of a surface of 5 to 8 atoms, with the polynomials filled in."""

    def optional(name: str, n_outputs: int) -> SparsePolynomial | None:
        return None if fit[name] is None else _read_sparse(fit[name], layout, n_outputs)

    n_atoms = layout.n_atoms
    triangles = _indices(fit, "triangles", 3, n_atoms).tolist()
    return partial(
        FewBodySurface,
        energy_fit=_read_bilinear(fit["energy"], layout),
        connection_fit=optional("connection", n_atoms**2 * (1 + len(triangles))),
        dipole_fit=optional("dipole", 2 * layout.n_pairs),
        dboc_fit=optional("dboc", n_atoms),
        triangles=tuple(map(tuple, triangles)),
    )


def _read_sparse(content: Content, layout: VariableLayout, n_outputs: int) -> SparsePolynomial:
    monomials = _read_factors(content, "monomials", layout)
    table = _read_terms(content, len(monomials), n_outputs)
    return SparsePolynomial(Monomials.from_factors(monomials, layout), on_device(table.T))


def _read_bilinear(content: Content, layout: VariableLayout) -> BilinearPolynomial:
    monomials = _read_factors(content, "monomials", layout)
    partners = _read_factors(content, "partners", layout)
    table = _read_terms(content, len(monomials), len(partners))
    return BilinearPolynomial.from_table(monomials, partners, table.T, layout)


def _read_factors(content: Content, name: str, layout: VariableLayout) -> np.ndarray:
    """A list of monomials, in which the factor after the last variable stands for 1."""
    rows = content[name]
    width = np.size(rows[0]) if 0 < len(rows) <= _MAX_MONOMIALS else 0
    if not 0 < width <= MAX_FACTORS:
        raise ValueError(
            f"{name} must be up to {_MAX_MONOMIALS:,} lists of up to {MAX_FACTORS} factors"
        )
    return _indices(content, name, width, layout.n_variables + 1)


def _read_terms(content: Content, n_monomials: int, n_columns: int) -> np.ndarray:
    """The table (monomials, outputs or partners), which is zero but for the listed terms."""
    table = np.zeros((n_monomials, n_columns))
    if content["terms"]:
        monomials, columns = _indices(content, "terms", 2, table.shape).T
        table[monomials, columns] = _array(content, "coefficients", len(monomials))
    return table
