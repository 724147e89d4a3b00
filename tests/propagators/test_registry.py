"""What is in the registry is known everywhere, and keeps the registry's promises."""

import jax
import pytest

import jaxmag as jm
from jaxmag.cli import options
from jaxmag.propagators.registry import KICKS, PROPAGATORS


@pytest.mark.parametrize("name", PROPAGATORS)
def test_a_listed_propagator_can_be_named_saved_and_loaded(name, tmp_path):
    propagator = options.propagator(name.lower(), None)
    jm.save_propagator(tmp_path / "saved.json", propagator)
    assert type(jm.load_propagator(tmp_path / "saved.json")) is PROPAGATORS[name]


@pytest.mark.parametrize("kind", KICKS.values())
def test_a_listed_kick_changes_nothing_but_the_kick(kind):
    """Runs with these are all begun by the default propagator, and have their schemes padded."""
    own_classes = kind.__mro__[: kind.__mro__.index(jm.AbstractSplitting)]
    own_members = {name for own_class in own_classes for name in vars(own_class)}
    shared = {"advance", "initial_extra", "extra_for_run", "_model_at_start", "bath_energy"}
    assert not own_members & shared

    bath = jm.Langevin(kind(jm.schemes.RK4), temperature=1.0, friction=1.0, key=jax.random.key(0))
    assert bath.evaluations == 6
