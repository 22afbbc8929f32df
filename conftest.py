"""Shared by the tests and by the examples in docstrings."""

import gc
import os
import pathlib
import sys

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph

# Nearly all the tests' time would go to compiling programs that run once. The environment carries
# this to other processes too. tests/engine/programs/test_programs.py runs fits without it.
QUICK_COMPILATION = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
os.environ["MPLBACKEND"] = "agg"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

QUICK = (
    "tests/durations/targets/",
    "tests/durations/remarks/",
    "tests/reading/",
    "tests/files/",
    "tests/engine/results/",
    "tests/test_smoke.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(QUICK):
        item.add_marker("quick")


def pytest_collection_finish():
    # Tracing makes many objects, and the collector would keep going over all that JAX has cached.
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def _surroundings(doctest_namespace, tmp_path_factory):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, pathlib=pathlib, ph=ph)
    # Each run starts with an empty store, which its workers share.
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["PHJAX_CACHE_DIR"] = str(shared / "cache")
    os.environ.pop("PHJAX_NO_CACHE", None)


@pytest.fixture(autouse=True)
def _leaving_nothing_behind(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
