import re
import runpy
import shlex
import shutil
import warnings

import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from reference import DATA, ROOT

import phjax as ph
from phjax import _cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

SHOWN_WARNINGS = {
    "choosing.md": "The solver ran out of steps",
    "sweeps.md": "Group 'ward C' could not be fitted",
    "using.md": "The data determines only|.* lie beyond the last observation",
}
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(path):
    """Each example asserts its own result."""
    runpy.run_path(str(path))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_code_on_the_page(page, tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    for module in (_cli.fitting, _cli.show):
        monkeypatch.setattr(module, "use_disk_cache", lambda wanted: None)
    names = {}
    if page.name in SHOWN_WARNINGS:
        warnings.filterwarnings("ignore", SHOWN_WARNINGS[page.name], ph.FitWarning)
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for arguments in re.findall(r"(?:^|/bin/)phjax (.*)", code, re.MULTILINE):
            result = CliRunner().invoke(_cli.main, shlex.split(arguments, comments=True))
            assert result.exit_code == 0, result.output
    pyplot.close("all")


def test_every_public_name_is_in_the_reference():
    documented = set(
        re.findall(r"^::: phjax\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    )
    assert documented == set(ph.__all__) - {"__version__"}


def test_every_flag_is_in_the_manual():
    manual = "".join((ROOT / "docs" / name).read_text() for name in ("command.md", "reading.md"))
    flags = {
        p.opts[0]
        for command in _cli.main.commands.values()
        for p in command.params
        if p.opts[0][0] == "-"
    }
    assert {flag for flag in flags if flag not in manual} == set()
