"""The size of the next chunk follows the speed of the last."""

import math

import pytest

from jaxmag.pacing import CHUNK_SECONDS, next_chunk_size


def test_a_chunk_that_took_a_tenth_of_its_time_grows_tenfold():
    assert next_chunk_size(300, CHUNK_SECONDS / 10) == pytest.approx(3000, rel=1e-4)


def test_a_clock_that_has_not_moved_gives_a_finite_size():
    assert 1 < next_chunk_size(1, 0.0) < math.inf
