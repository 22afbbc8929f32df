"""Shared by the tests and by the examples in docstrings."""

import os

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph

os.environ["MPLBACKEND"] = "agg"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _surroundings(doctest_namespace, tmp_path_factory):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, ph=ph)
    os.environ["PHJAX_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))
