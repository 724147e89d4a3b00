"""The entries of a surface file that holds a fit, finished or not."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from jaxmag.checks import as_count, as_particles, as_real, on_device
from jaxmag.chemistry.elements import atoms
from jaxmag.fitting.few_body_terms import MAX_FACTORS
from jaxmag.fitting.records import FitSettings, Planned, Sampling, Survey
from jaxmag.fitting.rules import FEW_BODY, MAX_ENERGY, MOST_ATOMS
from jaxmag.fitting.terms import MAX_DEGREE, MAX_ORDER
from jaxmag.io.spin import read_spin
from jaxmag.models.fitted.few_body import FewBodySurface
from jaxmag.models.fitted.invariants import Invariants, atom_pairs
from jaxmag.models.fitted.polynomial import Polynomial
from jaxmag.models.fitted.region import Region
from jaxmag.models.fitted.sparse import BilinearPolynomial, Monomials, SparsePolynomial
from jaxmag.models.fitted.surface import FitErrors, FittedSurface, Points

Content: TypeAlias = Mapping  # of JSON values

_MOST_MONOMIALS = 10_000


def _listed(columns: Mapping[str, object]) -> dict[str, object]:
    return {
        name: None if value is None else np.asarray(value).tolist()
        for name, value in columns.items()
    }


def _array(content: Content, name: str, *shape: int) -> np.ndarray:
    """The entry in this shape, whose first length may be -1."""
    array = np.asarray(as_real(name, content[name]))
    if array.size == 0 and shape[:1] == (-1,):
        return array.reshape(0, *shape[1:])
    if array.ndim != len(shape) or any(
        wanted not in (-1, got) for wanted, got in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}".replace("-1", "n"))
    return array


def _number(content: Content, name: str) -> float:
    return float(_array(content, name))


def sampling_entries(sampling: Sampling) -> dict[str, object]:
    settings = sampling.settings
    return {
        **_listed({name: value for name, value in settings._asdict().items() if name != "method"}),
        "method": settings.method,
        "evaluations": sampling.evaluations,
        "sampling": {
            **_listed(sampling.survey._asdict()),
            "rounds": sampling.rounds,
            "enclosed": sampling.enclosed,
            "failures": sampling.failures,
            "planned": _listed(sampling.planned._asdict()),
        },
        "points": None if sampling.points is None else _listed(vars(sampling.points)),
    }


def _polynomial_entries(
    fit: Polynomial | SparsePolynomial | BilinearPolynomial,
) -> dict[str, object]:
    if isinstance(fit, Polynomial):
        return _listed({"degrees": fit.degrees, "coefficients": fit.coefficients})
    table, partners = (
        np.asarray(fit.coefficients).T,
        None if isinstance(fit, SparsePolynomial) else fit.partners.factors,
    )
    terms = {"terms": np.argwhere(table), "coefficients": table[table != 0.0]}
    return _listed({"monomials": fit.monomials.factors, "partners": partners, **terms})


def surface_entries(surface: FittedSurface) -> dict[str, object]:
    fits = {
        "energy": surface.energy_fit,
        "connection": surface.connection_fit,
        "dipole": surface.dipole_fit,
        "dboc": surface.dboc_fit,
    }
    return {
        "method": surface.method,
        **_listed(
            {"symbols": surface.symbols, "masses": surface.masses, "charges": surface.charges}
        ),
        "fields": surface.fields,
        "max_energy": surface.max_energy,
        "multiplicity": surface.multiplicity,
        "spin_projection": None if surface.multiplicity is None else surface.spin_projection,
        "evaluations": surface.evaluations,
        "errors": surface.errors._asdict(),
        "geometry": np.asarray(surface.geometry).tolist(),
        "fit": {
            "spin_projection": surface.spin_projection,
            "electrons": surface.electrons,
            "total_charge": surface.total_charge,
            **_listed(vars(surface.invariants) | vars(surface.region)),
            **({"triangles": surface.triangles} if isinstance(surface, FewBodySurface) else {}),
            **{
                name: None if fit is None else _polynomial_entries(fit)
                for name, fit in fits.items()
            },
        },
        "points": _listed(vars(surface.points)),
    }


def _molecule(
    content: Content,
) -> tuple[tuple[str, ...] | None, np.ndarray, np.ndarray, tuple[float, float]]:
    """The symbols, masses, charges and range of fields."""
    masses, charges = map(np.asarray, as_particles(content["masses"], content["charges"]))
    symbols = (
        None
        if content["symbols"] is None
        else tuple(one.symbol for one in atoms(content["symbols"]))
    )
    low, high = _array(content, "fields", 2).tolist()
    if (
        not 2 <= len(masses) <= MOST_ATOMS
        or len(symbols or masses) != len(masses)
        or not 0.0 <= low < high
    ):
        raise ValueError(
            f"a fit has 2 to {MOST_ATOMS} atoms, a symbol for each or none, and fields 0 <= low < high"
        )
    return symbols, masses, charges, (low, high)


def _points(content: Content, size: int) -> Points:
    count, elements = len(content["energies"]), len(atom_pairs(3 * size))
    extras = {"curvatures": elements, "dipoles": 3, "dboc_traces": size}
    return Points(
        _array(content, "positions", count, size, 3),
        _array(content, "fields", count, 3),
        np.array(content["held_out"], bool).reshape(count),
        _array(content, "energies", count),
        _array(content, "forces", count, size, 3),
        *(
            None if content[name] is None else _array(content, name, count, width)
            for name, width in extras.items()
        ),
    )


def read_sampling(content: Content) -> Sampling:
    symbols, masses, charges, fields = _molecule(content)
    size, sampling, planned = len(masses), content["sampling"], content["sampling"]["planned"]
    settings = FitSettings(
        str(content["method"]),
        symbols,
        masses,
        charges,
        _array(content, "start", size, 3),
        fields,
        # then the surface finds its own
        MAX_ENERGY if content.get("bond_lengths") else _number(content, "max_energy"),
        tuple(as_count("seed", word, minimum=0) for word in content["seed"]),
        bool(content["dboc"]),
        as_count("max_points", content["max_points"]),
        *read_spin(content),
        None
        if content.get("bond_lengths") is None
        else tuple(_array(content, "bond_lengths", 2).tolist()),
    )
    survey = Survey(
        _number(sampling, "start_energy"),
        _array(sampling, "minimum", size, 3),
        tuple(map(int, _array(sampling, "kinds", size))),
        _number(sampling, "electrons"),
        _number(sampling, "total_charge"),
        _number(sampling, "strongest") if content["version"] > 2 else fields[1],
        tuple(as_count("rotors", rotor, minimum=0) for rotor in sampling.get("rotors", ())),
    )
    positions, held_out = (
        _array(planned, "positions", -1, size, 3),
        np.array(planned["held_out"], bool),
    )
    return Sampling(
        settings,
        survey,
        Planned(
            positions,
            _array(planned, "fields", -1, 3).reshape(len(positions), 3),
            held_out.reshape(len(positions)),
        ),
        None if content["points"] is None else _points(content["points"], size),
        as_count("rounds", sampling["rounds"], minimum=0),
        bool(sampling["enclosed"]),
        as_count("evaluations", content["evaluations"]),
        tuple(map(str, sampling["failures"])),
    )


def _polynomial(content: Content, pairs: int, outputs: int, *, slopes: bool = True) -> Polynomial:
    degrees = tuple(as_count("degrees", degree, minimum=0) for degree in content["degrees"])
    if (
        not 0 < len(degrees) <= MAX_ORDER + 1
        or degrees[0] > MAX_DEGREE
        or (np.diff(degrees) > 0).any()
    ):
        raise ValueError(
            f"degrees must be at most {MAX_ORDER + 1} numbers that fall from at most {MAX_DEGREE}"
        )
    terms = sum(math.comb(pairs + d, d) * math.comb(pairs + k, k) for k, d in enumerate(degrees))
    return Polynomial.of(
        pairs, degrees, _array(content, "coefficients", terms, outputs), slopes=slopes
    )


def _indices(content: Content, name: str, width: int, limits: int | tuple[int, ...]) -> np.ndarray:
    array = _array(content, name, -1, width)
    if not len(array) or ((array != np.rint(array)) | (array < 0) | (array >= limits)).any():
        raise ValueError(f"{name} must hold whole numbers from 0 to below {limits}")
    return array.astype(int)


def _sparse(
    content: Content, pairs: int, outputs: int | None
) -> SparsePolynomial | BilinearPolynomial:
    """Without a number of `outputs` it has partners."""

    def factors(name: str) -> np.ndarray:
        if (
            not 0 < len(content[name]) <= _MOST_MONOMIALS
            or not 0 < (width := np.size(content[name][0])) <= MAX_FACTORS
        ):
            raise ValueError(
                f"{name} must be up to {_MOST_MONOMIALS:,} lists of up to {MAX_FACTORS} factors"
            )
        return _indices(content, name, width, 2 * pairs + 2)

    own, partners = factors("monomials"), None if outputs else factors("partners")
    table = np.zeros((len(content["monomials"]), outputs or len(content["partners"])))
    if content["terms"]:
        terms = _indices(content, "terms", 2, table.shape)
        table[tuple(terms.T)] = _array(content, "coefficients", len(terms))
    if partners is None:
        return SparsePolynomial(Monomials.of(own, 2 * pairs + 1), on_device(table.T))
    return BilinearPolynomial.of(own, partners, table.T, 2 * pairs + 1)


def _fits(fit: Content, size: int) -> dict[str, object]:
    pairs, names = len(atom_pairs(size)), ("energy", "connection", "dipole", "dboc")
    if size < FEW_BODY:
        counts = 1, size * (size - 1) * (1 + len(atom_pairs(size - 1))), 2 * size - 2, size
        return {
            f"{name}_fit": None
            if fit[name] is None and name != "energy"
            else _polynomial(fit[name], pairs, count, slopes=name != "dipole")
            for name, count in zip(names, counts, strict=True)
        }
    triangles = tuple(map(tuple, _indices(fit, "triangles", 3, size).tolist()))
    outputs = None, size**2 * (1 + len(triangles)), 2 * pairs, size
    return {"triangles": triangles} | {
        f"{name}_fit": None if fit[name] is None and count else _sparse(fit[name], pairs, count)
        for name, count in zip(names, outputs, strict=True)
    }


def read_surface(content: Content) -> FittedSurface:
    symbols, masses, charges, fields = _molecule(content)
    size, fit, errors = len(masses), content["fit"], content["errors"]
    pairs = len(atom_pairs(size))
    orders = tuple(map(tuple, _array(fit, "orders", -1, size).astype(int).tolist()))
    normals = _array(fit, "normals", -1, pairs)
    if (
        not orders
        or len(normals) < 2 * pairs
        or any(sorted(order) != list(range(size)) for order in orders)
    ):
        raise ValueError("a fit needs normals, and orders that each name every atom once")
    lengths = {"reach": pairs, "centre": 2 * pairs + 1, "scale": 2 * pairs + 1}
    return (FittedSurface if size < FEW_BODY else FewBodySurface)(  # type: ignore[call-arg]
        **_fits(fit, size),  # type: ignore[arg-type]
        masses=on_device(masses),
        charges=on_device(charges),
        geometry=on_device(_array(content, "geometry", size, 3)),
        symbols=symbols,
        invariants=Invariants(
            *(on_device(_array(fit, name, length)) for name, length in lengths.items())
        ),
        region=Region(on_device(normals), on_device(_array(fit, "bounds", len(normals))), orders),
        points=_points(content["points"], size),
        spin_projection=_number(fit, "spin_projection"),
        electrons=_number(fit, "electrons"),
        total_charge=_number(fit, "total_charge"),
        multiplicity=read_spin(content)[0],
        method=str(content["method"]),
        fields=fields,
        max_energy=_number(content, "max_energy"),
        evaluations=as_count("evaluations", content["evaluations"]),
        errors=FitErrors(
            _number(errors, "energy"),
            _number(errors, "forces"),
            _number(errors, "curvature"),
            None if errors["dipole"] is None else _number(errors, "dipole"),
        ),
    )
