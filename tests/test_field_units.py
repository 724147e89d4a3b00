"""Units of field, as people type them and as figures show them."""

import pytest
from matplotlib.figure import Figure

from jaxmag import field_units
from jaxmag.cli import parse
from jaxmag.plot.lines import _field_axis

TESLA_PER_B0 = 235051.756758  # CODATA 2018


@pytest.mark.parametrize(
    ("text", "tesla", "unit"),
    [
        ("100MG", 1e4, "MG"),
        ("300kG", 30.0, "kG"),
        ("300kg", 30.0, "kG"),
        ("5000 gauss", 0.5, "G"),
        ("500mT", 0.5, "mT"),
        ("0.1MT", 1e5, "MT"),
        ("30t", 30.0, "T"),
        ("3e1 Tesla", 30.0, "T"),
        ("2KT", 2e3, "kT"),
        ("1b0", TESLA_PER_B0, "B0"),
        ("1AU", TESLA_PER_B0, "B0"),
        ("1d0", TESLA_PER_B0, "B0"),
    ],
)
def test_a_field_is_read_and_shown_in_the_unit_that_was_typed(text, tesla, unit):
    strength = parse.quantity("--field", text, "field")
    assert strength * TESLA_PER_B0 == pytest.approx(tesla, rel=1e-12)
    assert parse.unit_of(text) == unit

    shown = field_units.named(unit).format(strength)
    assert parse.quantity("--field", shown, "field") == pytest.approx(strength)
    _, (on_the_axis,) = _field_axis(Figure().subplots(), [strength], unit)
    assert on_the_axis == strength / field_units.named(unit).size


@pytest.mark.parametrize("text", ["5mt", "5Mt", "5mG", "5mg"])
def test_milli_is_never_taken_for_mega(text):
    with pytest.raises(ValueError, match="m is milli and M is mega"):
        parse.quantity("--field", text, "field")
