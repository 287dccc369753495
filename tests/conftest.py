import contextlib
import gc
import importlib.util
import os

import jax
import pytest

from benchmarks import patches

jax.config.update("jax_enable_x64", True)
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


@pytest.fixture
def defaults():
    """JAX's own settings, as a new user has them."""
    promotion = jax.numpy_dtype_promotion("standard")
    jax.config.update("jax_enable_x64", False)
    with promotion, jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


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
