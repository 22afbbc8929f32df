import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import ROOT

from phjax._engine.programs import compiling, keys, store
from phjax._engine.programs.compiling import compiled_by_description, compiled_by_text
from phjax._engine.programs.store import stored

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and signals")
VECTOR = [jax.ShapeDtypeStruct((2000,), float)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PHJAX_CACHE_DIR", str(tmp_path))
    return tmp_path / "compiled"


def start(code, **options):
    line = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, text=True, **options)


def output_of(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return output.split()


def is_kept(description="a"):
    """Whether a value that is stored can be had again."""
    stored(description, lambda: "first")
    return stored(description, lambda: "second") == "first"


FIT = """
    import jax, numpy as np, phjax as ph
    before, traced = dict(jax.config.values), []
    jax.monitoring.register_event_duration_secs_listener(lambda *_, **__: traced.append(1))
    print(ph.fit(np.random.default_rng({seed}).lognormal(size={rows}), order=2).loglik.hex())
    print(bool(traced), jax.config.values == before)
"""


@pytest.mark.slow
def test_processes_that_start_together_fill_a_store_that_spares_the_next_its_tracing(folder):
    code = FIT.format(seed=0, rows=200)
    outputs = [output_of(process) for process in [start(code) for _ in range(3)]]
    assert len({loglik for loglik, _, _ in outputs}) == 1
    assert output_of(start(code)) == [outputs[0][0], "False", "True"]
    assert output_of(start(FIT.format(seed=1, rows=220)))[1] == "False"


@pytest.mark.slow
def test_a_stored_program_finds_lapack_in_a_process_that_has_lowered_nothing(folder):
    code = """
        import phjax as ph
        print(round(float(ph.fit(ph.Moments([1.0, 3.0]), ph.General(2)).dist.var()), 4))
    """
    assert [output_of(start(code)) for _ in range(2)] == [["2.0"], ["2.0"]]
    assert any(b"lapack_" in entry.read_bytes() for entry in folder.iterdir())


def test_nothing_is_kept_that_may_come_from_jaxs_own_cache(folder, tmp_path):
    code = f"""
        import jax, phjax as ph
        jax.config.update("jax_compilation_cache_dir", {str(tmp_path / "jax")!r})
        ph.fit([1.0, 2.0], order=1)
    """
    output_of(start(code))
    assert not any(b"solver_loop" in entry.read_bytes() for entry in folder.iterdir())


@pytest.mark.slow
def test_a_changed_source_has_other_keys(folder, tmp_path):
    shutil.copytree(ROOT / "phjax", tmp_path / "phjax", ignore=shutil.ignore_patterns("*.pyc"))
    code = """
        import os, pathlib, time
        from phjax._engine.programs.keys import key_of
        if os.environ.get("EDIT"):
            time.sleep(0.05)
            pathlib.Path("phjax/_numerics/ladder.py").open("a").write("MATRIX_TERMS = 3")
        print(key_of(1))
    """
    # The process that sees the edit made is running the old code, so it must store nothing.
    environments = [os.environ, os.environ | {"EDIT": "1"}, os.environ]
    before, during, after = (output_of(start(code, cwd=tmp_path, env=env)) for env in environments)
    assert before == [keys.key_of(1)] and during == ["None"] and after not in (before, during)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "0.0"),
        lambda patch: patch.setattr(keys.jaxlib, "__version__", "0.0"),
        lambda patch: patch.setattr(keys, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_the_key_covers_what_a_program_depends_on(change, monkeypatch):
    usual = keys.key_of(1)
    monkeypatch.setattr(keys, "_installation", keys._installation.__wrapped__)
    assert keys.key_of(1) == usual
    change(monkeypatch)
    assert keys.key_of(1) not in (usual, None)


def test_the_key_covers_jaxs_settings_and_the_compilers_options(folder, monkeypatch):
    usual = keys.key_of(1)
    with jax.default_matmul_precision("bfloat16"):
        assert keys.key_of(1) != usual
    compiled_by_description(jnp.sin, VECTOR, "a")
    monkeypatch.setitem(compiling.XLA_OPTIONS, "xla_cpu_prefer_vector_width", "128")
    assert compiled_by_description(jnp.cos, VECTOR, "a")(np.zeros(2000))[0] == 1


PLAIN = st.recursive(
    st.sampled_from([None, 0, 1, 1.0, True, "1", "1, 1", b"1", np.dtype(int), int]),
    lambda inner: st.lists(inner, max_size=2) | st.tuples(inner, inner),
    max_leaves=4,
)


@given(PLAIN, PLAIN)
def test_keys_are_equal_just_if_descriptions_are(one, other):
    assert (keys.key_of(one) == keys.key_of(other)) == (repr(one) == repr(other))


@pytest.mark.parametrize("description", [object(), lambda: 1, Path, [np.zeros(1)]])
def test_what_means_nothing_to_another_process_is_not_kept(description, folder):
    assert not is_kept(description) and not list(folder.iterdir())


def test_a_users_code_is_known_by_all_its_numbers(folder):
    for last in (1.0, 2.0, 1.0):
        weights = np.append(np.linspace(0, 1, 1999), last)
        program = compiled_by_text(lambda x, weights=weights: x * weights, VECTOR)
        assert program(np.ones(2000))[-1] == last
    assert len(list(folder.iterdir())) == 2


def test_a_call_back_into_python_is_not_kept(folder):
    for function in (np.sin, np.cos):
        program = compiled_by_text(lambda x, f=function: jax.pure_callback(f, x, x), VECTOR)
        assert program(np.ones(2000))[0] == function(1.0)
    assert not list(folder.glob("*"))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-1], lambda b: b.replace(b"first", b"fir5t"), lambda b: b + b"."],
)
def test_a_damaged_entry_is_made_again(damage, folder):
    assert is_kept()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [stored("a", lambda each=each: each) for each in ("new", "newer")] == ["new", "new"]


def test_an_entry_is_of_no_use_under_another_name(folder):
    assert is_kept("a")
    (entry,) = folder.iterdir()
    shutil.copy(entry, entry.with_stem(keys.key_of("b")))
    assert stored("b", lambda: "own") == "own"


@posix_only
def test_a_folder_that_others_may_write_to_is_neither_read_nor_written(folder):
    assert is_kept("a")
    folder.chmod(0o777)
    assert stored("a", lambda: "own") == "own" and not is_kept("b")
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("failing", ["os.replace", "tempfile.mkstemp", "os.scandir"])
def test_a_full_or_read_only_folder_costs_only_the_making(failing, folder, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError("No space left on device")

    assert is_kept("a")
    with monkeypatch.context() as patch:
        patch.setattr(failing, refuse)
        assert is_kept("a") and not is_kept("b")
    assert len(list(folder.iterdir())) == 1


def test_a_file_in_the_folders_place_costs_only_the_making(folder):
    folder.touch()
    assert not is_kept()


@pytest.mark.parametrize(("value", "kept"), [("1", False), ("true", False), ("0", True)])
def test_the_switch(value, kept, folder, monkeypatch):
    monkeypatch.setenv("PHJAX_NO_CACHE", value)
    assert is_kept() == folder.exists() == kept


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, name in zip((30, 20, 10), "abc", strict=True):
        stored(name, lambda: bytes(1000))
        os.utime(folder / f"{keys.key_of(name)}.entry", (time.time() - age,) * 2)
    (folder / "notes.txt").write_text("Not phjax's own.")
    stored("a", list)
    stored("d", lambda: bytes(1000))
    left = {path.stem for path in folder.iterdir()}
    assert left == {"notes", *map(keys.key_of, "acd")}


@posix_only
def test_a_writer_that_is_killed_leaves_nothing_to_be_misread(folder):
    writer = start("""
        import os, signal
        from phjax._engine.programs.store import stored
        def die_halfway(unfinished, entry):
            os.truncate(unfinished, 500)
            os.kill(os.getpid(), signal.SIGKILL)
        os.replace = die_halfway
        stored("a", lambda: bytes(1000))
    """)
    writer.communicate()
    assert writer.returncode == -signal.SIGKILL
    (leftover,) = folder.iterdir()
    assert is_kept("a") and leftover.exists()
    os.utime(leftover, (0, 0))
    assert is_kept("b") and not leftover.exists()


@pytest.mark.slow
def test_many_writers_in_a_full_store_never_get_a_wrong_value(folder):
    code = """
        from phjax._engine.programs import store
        store.MOST_BYTES, made = 500_000, []
        for key in [number // 2 * 7 % 12 for number in range(400)]:
            value = bytes([key]) * 50_000
            assert store.stored(key, lambda: made.append(key) or value) == value
        print(len(made))
    """
    counts = [int(output_of(each)[0]) for each in [start(code) for _ in range(4)]]
    # Each key is asked for twice running, so most of the second requests must be read from disk.
    assert 12 <= sum(counts) < 4 * 300
    assert sum(path.stat().st_size for path in folder.iterdir()) < 500_000 + 4 * 51_000
