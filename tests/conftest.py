import contextlib
import gc
import importlib.util
import os

import jax
import pytest

from benchmarks import patches

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

gc.set_threshold(100_000)  # Tracing makes many objects.


def pytest_addoption(parser):
    parser.addoption("--accelerators-program", action="store_true", help="run it on the CPU")


def pytest_configure(config):
    """Workers, the processes that tests start, and later runs all share their compiled code."""
    shared = {"jax_traceback_in_locations_limit": 0}
    if hasattr(config, "cache") and importlib.util.find_spec("filelock"):
        shared |= {
            "jax_compilation_cache_dir": str(config.cache.mkdir("compiled")),
            "jax_compilation_cache_max_size": 2**29,  # With a limit, JAX also locks the folder.
            "jax_persistent_cache_min_compile_time_secs": 0.2,
        }
    for name, value in shared.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True)
def _x64(request):
    """Off, as users have it, unless the test's `dtype`, or else its nearest mark, is float64."""
    marks = [x.name for x in request.node.iter_markers() if x.name in ("float32", "float64")]
    given = getattr(request.node, "callspec", None)
    chosen = (given.params if given else {}).get("dtype", marks[0] if marks else "float32")
    jax.config.update("jax_enable_x64", chosen == "float64")
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def defaults(_x64):
    """Without x64, JAX's own rules of promotion too, so that every setting is a new user's."""
    with contextlib.ExitStack() as settings:
        if not jax.enable_x64.value:
            settings.enter_context(jax.numpy_dtype_promotion("standard"))
            settings.enter_context(jax.numpy_rank_promotion("allow"))
        yield


@pytest.fixture
def no_fallback():
    with patches.no_second_stage():
        yield


@pytest.fixture(autouse=True, scope="session")
def _program(pytestconfig):
    asked = pytestconfig.getoption("--accelerators-program")
    with patches.accelerators_program() if asked else contextlib.nullcontext():
        yield


@pytest.fixture
def on_a_cpu():
    """For a test of the CPU's own program, whatever the other tests run."""
    with jax.default_device(jax.devices("cpu")[0]), patches.own_program():
        yield


@pytest.fixture(autouse=True, scope="module")
def _compiled_code(request):
    """Machine code is optimised only in the modules that judge rounding or run for long.

    The others get the same XLA program, in a third of the time to compile.
    """
    optimised = getattr(request.module, "OPTIMISED", False)
    if optimised:
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", not optimised)
