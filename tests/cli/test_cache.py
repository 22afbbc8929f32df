import json
import os
import subprocess
import sys

import pytest
from reference import DATA

VETERAN = str(DATA / "veteran.csv")


def command(*arguments, cache, **streams):
    line = [sys.executable, "-m", "phjax", "fit", VETERAN, "-n", "2", *arguments]
    streams = streams or {"capture_output": True}
    return subprocess.run(
        line, env=os.environ | {"PHJAX_CACHE_DIR": str(cache)}, check=True, **streams
    )


@pytest.mark.slow
def test_no_cache_keeps_nothing_and_changes_nothing(tmp_path):
    expected = command("--json", "--no-cache", cache=tmp_path / "c")
    assert not (tmp_path / "c").exists()
    result = command("--json", cache=tmp_path / "c")
    assert (result.stdout, result.stderr) == (expected.stdout, b"")
    assert list((tmp_path / "c").rglob("*.entry"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
def test_a_cache_that_others_may_write_to_is_not_used(tmp_path):
    (tmp_path / "compiled").mkdir()
    (tmp_path / "compiled").chmod(0o777)
    assert b"other users may write to" in command(cache=tmp_path).stderr
    assert not list((tmp_path / "compiled").iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_progress_bar_on_a_terminal(tmp_path):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    result = command("--json", cache=tmp_path, stdout=subprocess.PIPE, stderr=terminal)
    assert b"fitting" in os.read(screen, 10000) and json.loads(result.stdout)["order"] == 2
    os.close(screen)
    os.close(terminal)
