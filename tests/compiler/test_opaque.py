"""A change to anything that a user's function reads must make it compile anew."""

import sys
import types

import numpy as np
import pytest

import jaxmag as jm
from jaxmag.compiler.opaque import Opaque
from tests.support import approx


def _class_attribute(_):
    class Base:
        stiffness = 1.0

    class Constants(Base):
        pass

    return Base, lambda: Constants.stiffness


def _class_method(_):
    class Constants:
        stiffness = 1.0

        @classmethod
        def read(cls):
            return cls.stiffness

    return Constants, Constants.read


def _function_attribute(_):
    def read():
        return read.stiffness

    read.stiffness = 1.0
    return read, read


def _module_in_a_package(_):
    package = types.ModuleType("mine")
    package.constants = types.ModuleType("mine.constants")
    package.constants.stiffness = 1.0
    return package.constants, lambda: package.constants.stiffness


def _imported_inside(monkeypatch):
    module = types.ModuleType("my_constants")
    module.stiffness = 1.0
    monkeypatch.setitem(sys.modules, "my_constants", module)

    def read():
        from my_constants import stiffness

        return stiffness

    return module, read


@pytest.mark.parametrize(
    "place",
    [_class_attribute, _class_method, _function_attribute, _module_in_a_package, _imported_inside],
)
def test_a_change_is_seen_wherever_the_number_is_kept(place, monkeypatch):
    owner, read = place(monkeypatch)
    before = Opaque(read)
    assert Opaque(read) == before
    owner.stiffness = 4.0
    assert read() == 4.0
    assert Opaque(read) != before


def test_a_run_follows_a_changed_class_attribute(unoptimized):
    owner, read = _class_attribute(None)

    def energy(positions, field):
        return 0.5 * read() * (positions**2).sum()

    start = jm.State([[1.0, 0.0, 0.0]], [[0.0, 0.0, 0.0]])
    for stiffness in (1.0, 4.0):
        owner.stiffness = stiffness
        run = jm.simulate(jm.Model([1.0], [0.0], energy), start, field=0.0, dt=0.001, steps=1000)
        assert run.positions[-1, 0, 0] == approx(np.cos(np.sqrt(stiffness)), abs=1e-5)
