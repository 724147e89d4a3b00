"""Every public result and model prints as a few lines with its numbers, whatever JAX has put into
it.
"""

import dataclasses
import gzip
import inspect
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from IPython.lib.pretty import pretty

import jaxmag as jm
from jaxmag import printing
from tests.diatomics import GEOMETRY, POLAR, kratzer_lines
from tests.support import DATA, HEH, TRAP, no_energy

MOST_LINES = 12
WIDEST = 120
NEITHER_RESULT_NOR_MODEL = (jm.Status, jm.SimulationError)
CLASSES = [getattr(jm, name) for name in jm.__all__ if inspect.isclass(getattr(jm, name))]
PRINTED = [
    kind
    for kind in CLASSES
    if not inspect.isabstract(kind) and kind not in NEITHER_RESULT_NOR_MODEL
]

pytestmark = pytest.mark.filterwarnings("ignore:scatter inputs:FutureWarning")  # from JAX-MD


def neighbor_list_model():
    from jax_md import partition, space

    displacement, shift = space.periodic(9.0)
    neighbors = partition.neighbor_list(displacement, 9.0, 4.0, disable_cell_list=True).allocate(
        jnp.eye(3)
    )
    return jm.NeighborListModel(np.ones(3), np.ones(3), no_energy, neighbors=neighbors, shift=shift)


@pytest.fixture(scope="module")
def examples():
    """One of each kind, by name. Most are the stored ones, which cost nothing to make."""
    found = {}
    for name in ("models", "results"):
        found |= pickle.loads(gzip.decompress((DATA / f"45fd1b1/{name}.pickle.gz").read_bytes()))
    measured = kratzer_lines([(1, 0)], [1, 4, 9, 14])
    return found | {
        "measured": measured,
        "refinement": jm.refine(POLAR, measured, positions=GEOMETRY),
        "composite": jm.Composite(jm.load_surface("H2-wide"), jm.load_surface("H2")),
        "table": jm.load_surface(DATA / "93a5b6e/table.json"),
        "water": jm.load_surface("water"),
        "large_basis": jm.HartreeFock("O H H", "cc-pVTZ"),
        "phase_space": jm.PhaseSpaceModel([2.0], [1.5], lambda positions, momenta, field: 0.0),
        "many_atoms": jm.Model(np.linspace(1.0, 2.0, 1000), np.ones(1000), no_energy),
        "ase": jm.ASEModel(
            Atoms("Cu2", [[0, 0, 0], [2.2, 0, 0]], calculator=EMT()), charges=[0.5, 0.5]
        ),
        "neighbor_list": neighbor_list_model(),
        "snapshot": found["run"].final,
        "sweep_end": found["sweep"].final,
        "starts": jm.State(np.ones((5, 2, 3)), np.zeros((5, 2, 3))),
        "benzene": jm.read_geometry("C6H6"),
        "scheme": jm.schemes.OM,
        "acm": jm.ACM(coupling=0.02),
        "exp": jm.EXP(jm.schemes.RK4, degree=2),
        "taj": jm.TAJ(),
        "exact_kick": jm.ExactKick(jm.Scheme([0.25, 0.5, 0.25], [0.5, 0.5])),
        "field_free": jm.FieldFree(),
        "filtered": jm.FilteredVerlet(),
        "langevin": jm.Langevin(
            jm.TAJ(), temperature=300.0, friction=2 / jm.units.ps, key=jax.random.key(0)
        ),
    }


def of_kind(kind, examples):
    found = [example for example in examples.values() if isinstance(example, kind)]
    assert found, f"there is no example of {kind.__name__}"
    return found


@pytest.mark.parametrize("kind", PRINTED, ids=lambda kind: kind.__name__)
def test_it_prints_a_few_lines_with_numbers(kind, examples, compilations):
    for example in of_kind(kind, examples):
        text = repr(example)
        assert text == str(example) == pretty(example)  # the last is what Jupyter shows
        assert (
            len(text.splitlines()) <= MOST_LINES and max(map(len, text.splitlines())) <= WIDEST
        ), text
        assert re.search(r"\d", text), text
        assert not re.search(r"f64\[|[aA]rray\(|0x[0-9a-f]{6}|, shape \(", text), text
    assert not compilations


@pytest.mark.parametrize("kind", PRINTED, ids=lambda kind: kind.__name__)
def test_it_prints_whatever_jax_has_put_into_it(kind, examples):
    for example in of_kind(kind, examples):
        arrays, rest = eqx.partition(example, lambda leaf: eqx.is_inexact_array(leaf))
        texts = [repr(arrays), repr(rest)]
        jax.eval_shape(lambda traced: texts.append(repr(eqx.combine(traced, rest))), arrays)  # noqa: B023
        jax.eval_shape(lambda: texts.append(repr(example)))  # noqa: B023
        assert texts[-1] == repr(example)
        for change in (
            lambda x: np.stack([x, x]),
            lambda x: np.full_like(x, np.nan),
            lambda x: np.asarray(x).sum(),
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype),
            lambda x: 0,
        ):
            texts.append(repr(eqx.combine(jax.tree.map(change, arrays), rest)))
        assert max(len(text.splitlines()) for text in texts) <= 2 * MOST_LINES, "\n".join(texts)


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        (
            "large_basis",
            ["HartreeFock: H2O, RHF/cc-pVTZ", "15.99", "10, with M_S = 0", "58 London orbitals"],
        ),
        (
            "water",
            ["H2O, fit of RHF/cc-pVDZ", "0 to 0.2 B0 (0 to 47010.4 T)", "0.02 hartree above"],
        ),
        ("heh_plus", ["HeH+", "from 0.7 to 10 bohr", "any strength", "1.4557"]),
        ("table", ["H2+", "0.1 B0, in any direction", "6 from 1.7 to 2.3 bohr"]),
        ("many_atoms", ["1,000 atoms", "1 to 2 electron masses", "no_energy"]),
        ("ase", ["Cu2", "EMT", "63.546"]),
        ("neighbor_list", ["3 atoms", "9, 9, 9 bohr"]),
        ("langevin", ["TAJ", "300 K", "2 per ps"]),
        ("acm", ["ACM(VV): 3 force evaluations a step", "0.02"]),
        ("exact_kick", ["K = 2", "0.25, 0.5, 0.25"]),
        ("scheme", ["Scheme OM: 4 stages", "0.178618, -0.0662646"]),
        ("sweep_end", ["2 states of 2 atoms", "0.4 fs", "0.1 to 1 B0", "OK"]),
        ("saved_run", ["4 frames in run.h5md", "1.2 fs"]),
        ("benzene", ["12 atoms", "and 6 more"]),
    ],
)
def test_what_it_says(name, phrases, examples):
    text = repr(examples[name])
    assert not [phrase for phrase in phrases if phrase not in text], text


def test_a_spectrum_names_its_peaks_and_its_failed_runs():
    wavenumbers = jnp.arange(2001.0)
    lines = np.exp(-(((wavenumbers - 1500.3) / 4) ** 2)) - 0.5 * np.exp(
        -(((wavenumbers - 700.6) / 4) ** 2)
    )
    spectra = jm.Spectrum(
        wavenumbers, jnp.stack([lines, lines * np.nan]), jnp.array(1.0), jnp.array(2000.0)
    )
    assert "1500.3, 700.6 cm-1" in repr(spectra) and "1 run" in repr(spectra)
    assert "none" in repr(dataclasses.replace(spectra, intensities=jnp.zeros(2001)))


def test_of_many_lines_the_strongest_are_shown():
    lines = jm.InfraredLines(100.0 * np.arange(30), np.arange(30.0) % 25)
    assert re.findall(r"(\d+)\.00", repr(lines)) == ["1900", "2000", "2100", "2200", "2300", "2400"]


def test_a_traced_model_keeps_its_name_and_a_gradient_shows_its_values():
    texts = []

    def weight(masses):
        texts.append(repr(HEH.with_masses(masses)))
        return masses.sum()

    jax.eval_shape(weight, HEH.masses)
    jax.grad(weight)(HEH.masses)
    assert "HeH+" in texts[0] and "traced" in texts[0]
    assert texts[1] == repr(HEH)


def test_a_description_that_is_made_of_the_repr_stays_as_files_have_it():
    class Spring(jm.AbstractModel):
        masses: jax.Array
        charges: jax.Array
        stiffness: float

        def evaluate(self, positions, field):
            return TRAP.evaluate(positions, field)

    class Described(Spring):
        def describe(self):
            return repr(self)

    arguments = TRAP.masses, TRAP.charges, 0.25
    assert Described(*arguments).describe() == eqx.Module.__repr__(Described(*arguments))
    assert Spring(*arguments).describe() == "Spring"
    assert re.search(r"stiffness +0\.25", repr(Spring(*arguments)))


def test_the_failures_of_a_batch_are_counted():
    codes = [jm.Status.OK, jm.Status.DIVERGED, jm.Status.OUT_OF_RANGE]
    assert printing.statuses(codes) == "2 of 3 failed, the first with DIVERGED"
