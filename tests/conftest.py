import gc
import os
from importlib.metadata import version
from pathlib import Path

os.environ["MPLBACKEND"] = "agg"
# Each core has a worker, so more threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the tests' time, and these settings halve it. Set XLA_FLAGS, even to
# nothing, to test with the compiler's defaults.
if "XLA_FLAGS" not in os.environ:
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):  # later releases abort on this flag
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

# The workers and their subprocesses share what they compile, and a later run finds it again.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent.parent / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import pytest

import fracpde

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
# JAX's caches hold millions of objects, which the collector would walk again and again.
gc.set_threshold(200_000, 50, 1000)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes five seconds or more, so `make test` skips it")
    # In pyproject.toml this would import the package before coverage is measured.
    config.addinivalue_line("filterwarnings", "error::fracpde.AccuracyWarning")


@pytest.fixture
def coarse():
    """For a test of an identity that holds on any grid, and so takes one too small to resolve u."""
    with fracpde.unchecked():
        yield


@pytest.fixture
def heavy():
    """For a test that computes for longer than it compiles, and so gains by optimisation."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
