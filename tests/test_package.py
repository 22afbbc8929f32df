import pickle
import subprocess
import sys

import jax
import pytest
from reference import ROOT

import phjax as ph


def test_32_bit_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        ph.fit([1.0, 2.0], order=1)


def test_import_is_light_and_changes_one_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
from phjax import *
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


def in_new_process(code, **options):
    line = [sys.executable, "-c", code]
    return subprocess.run(line, stdout=subprocess.PIPE, check=True, **options).stdout


def test_a_fit_imports_only_what_it_needs():
    code = """
import sys, phjax
assert "equinox" not in sys.modules and set(phjax.__all__) <= set(dir(phjax))
phjax.fit([1.0, 2.0], order=1)
assert not {"phjax._reading", "phjax._regression", "phjax.plots"} & set(sys.modules)
"""
    in_new_process(code)


@pytest.mark.slow
def test_the_home_of_any_public_name_can_be_imported_first():
    """An import cycle would show only in some orders."""
    code = """
import importlib, sys, phjax
homes = [*phjax._HOMES, *(name for name in phjax.__all__ if name.islower() and name[0] != "_")]
for home in [home for home in homes if importlib.util.find_spec(f"phjax.{home}")]:
    for name in [name for name in sys.modules if name.startswith("phjax")]:
        del sys.modules[name]
    importlib.import_module(f"phjax.{home}")
"""
    in_new_process(code)


def test_a_result_prints_the_same_in_a_process_that_has_only_unpickled_it():
    result = ph.fit([1.0, 2.0, 6.0], order=1)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    assert in_new_process(code, input=pickle.dumps(result)).decode().split() == str(result).split()


def test_the_family_of_durations_imports_every_module_that_registers_a_case():
    """Otherwise a result would depend on which names the user had happened to touch."""
    loaded = in_new_process("import sys, phjax._durations.family; print(*sys.modules)").split()
    for path in (ROOT / "phjax" / "_durations").rglob("*.py"):
        if ".register" in path.read_text():
            assert ".".join(path.relative_to(ROOT).with_suffix("").parts).encode() in loaded


def test_first_calls_that_touch_no_other_name():
    code = """
import phjax as ph
assert ph.fit(None, ph.Erlang(1), loss=lambda dist: (dist.mean() - 2) ** 2).converged
result = ph.fit(ph.Sample([1.0, 2.0, 4.0], cause=["a", "b", "a"]), order=1)
assert abs(result.dist.probability("a") - 2 / 3) < 1e-4
"""
    in_new_process(code)


def test_a_blas_that_is_loaded_within_a_fit_is_held_to_one_thread_too():
    code = """
import numpy, threadpoolctl
from phjax._jobs.threads import serial_blas
counts = lambda: [each["num_threads"] for each in threadpoolctl.threadpool_info()]
with serial_blas:
    import scipy.linalg
    usual = max(counts())
    with serial_blas:
        assert set(counts()) == {1}
assert set(counts()) == {usual}
"""
    subprocess.run([sys.executable, "-c", code], check=True)
