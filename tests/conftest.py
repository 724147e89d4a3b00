import gc
import os
from importlib.util import find_spec
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import install_import_hook

from tests.compilation import few_optimizations

# Annotations, with their shapes, are checked at every call. Not in london, whose kernels Numba
# compiles, nor where its generic NamedTuple is named, which beartype refuses, nor in `Properties`,
# which JAX fills with abstract values.
UNCHECKED = (
    "london",
    "models.ab_initio.electronic_call",
    "models.ab_initio.interface",
    "analysis.properties",
)
PACKAGE = Path(find_spec("jaxmag").origin).parent
modules = [
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts) for path in PACKAGE.rglob("*.py")
]
install_import_hook(
    [f"jaxmag.{name}" for name in modules if not name.startswith(UNCHECKED)], "beartype.beartype"
)

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"
# the workers fill the cores, and idle BLAS threads would spin
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """What outlives a test is mostly JAX's caches, which every full collection would search again
    for seconds.
    """
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """The workers of one test run share their compilations: in JAX_COMPILATION_CACHE_DIR, or else a
    fresh folder.
    """
    root = tmp_path_factory.getbasetemp()
    os.environ["XDG_CACHE_HOME"] = cache = str(
        (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "cache"
    )
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR") or cache
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # JAX decided against a cache when collecting the tests compiled something
    compilation_cache.reset_cache()


@pytest.fixture
def unoptimized():
    """Shortens the compilation of a test that has little to compute.

    Other tests compile as users do.
    """
    with few_optimizations():
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def compilations():
    """A list that grows with each compilation."""
    events = []

    def listen(name, _duration, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
