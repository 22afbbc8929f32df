"""Shared by the tests and by the examples in docstrings."""

import os

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax.solvers._programs import XLA_OPTIONS

# Most programs here run once, and compile in a third of the time unoptimised. The solvers' loops
# run long, and are compiled as for a user.
jax.config.update("jax_disable_most_optimizations", True)
XLA_OPTIONS.update(xla_backend_optimization_level=3, xla_llvm_disable_expensive_passes=False)

os.environ["MPLBACKEND"] = "agg"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _surroundings(doctest_namespace, tmp_path_factory):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, ph=ph)
    os.environ["PHJAX_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))
