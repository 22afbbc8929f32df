import io
import threading

import pytest

import phjax as ph
from phjax._jobs import progress


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_compilation_is_told_once_and_only_on_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_terminal", lambda: is_terminal)
    notice = progress._CompilingNotice()
    with notice:
        pass
    assert not capsys.readouterr().err

    monkeypatch.setattr(progress, "_PATIENT_SECONDS", 0.0)
    for _ in range(2):
        with notice:
            for thread in threading.enumerate():
                if isinstance(thread, threading.Timer):
                    thread.join()
    assert capsys.readouterr().err.count("compiling") == is_terminal


def test_a_closed_standard_error_is_no_terminal(monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr("sys.stderr", closed)
    assert ph.fit([1.0, 2.0, 6.0], order=1, progress=None).converged
