import os
from importlib.metadata import version

import jax
import pytest

os.environ["MPLBACKEND"] = "agg"
# Compiling takes most of the tests' time, and these flags halve it. Set XLA_FLAGS, even to
# nothing, to test with the compiler's defaults.
QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # later releases abort on this flag
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def coarse():
    """For a test of an identity that holds on any grid, and so takes one too small to resolve u."""
    import fracpde

    with fracpde.unchecked():
        yield
