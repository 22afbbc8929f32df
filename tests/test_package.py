import subprocess
import sys

import jax
import pytest

import phjax as ph


def test_32_bit_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        ph.fit([1.0, 2.0], order=1)


def test_import_is_light_and_changes_one_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import phjax
print([key for key, value in jax.config.values.items() if before.get(key, value) != value])
print(sorted({"scipy.stats", "matplotlib", "dask", "optax", "pandas"} & set(sys.modules)))
"""
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.split() == ["['jax_enable_x64']", "[]"]


def test_only_dates_need_pandas():
    code = """
import io, sys, phjax
phjax.read(io.StringIO("day,wait\\\\n2024-01-01,5 s"))
print("pandas" in sys.modules)
"""
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.split() == ["False"]
