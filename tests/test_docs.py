import re
import runpy
import shlex
import shutil
import warnings

import pytest
from click.testing import CliRunner
from pages import BLOCK, PAGES, PICTURE, printed
from reference import DATA, ROOT

import phjax as ph
from phjax import _cli

SHOWN_WARNINGS = {
    "choosing.md": "The solver ran out of steps",
    "sweeps.md": "Group 'ward C' could not be fitted",
    "using.md": "The data determines only|.* lie beyond the last observation",
}
COMMAND = re.compile(r"^```sh\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(path):
    """Each example asserts its own result."""
    runpy.run_path(str(path))


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.name)
def test_code_on_the_page(page, tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    if page.name in SHOWN_WARNINGS:
        warnings.filterwarnings("ignore", SHOWN_WARNINGS[page.name], ph.FitWarning)
    text = page.read_text()
    for block in BLOCK.finditer(text):
        output = printed(block["code"], names)
        if block["output"] is not None:
            assert_alike(output, block["output"])
    for arguments in re.findall(r"(?:^|/bin/)phjax (.*)", "".join(COMMAND.findall(text)), re.M):
        result = CliRunner().invoke(_cli.main, shlex.split(arguments, comments=True))
        assert result.exit_code == 0, result.output
    assert all((tmp_path / name).exists() for name in PICTURE.findall(text))


def assert_alike(output, shown):
    """The same words, and the same numbers but for what another processor may change."""
    words, numbers = zip(
        *((NUMBER.sub(" ", text).split(), NUMBER.findall(text)) for text in (output, shown)),
        strict=True,
    )
    assert words[0] == words[1], "Run tools/pages.py."
    for found, written in zip(*numbers, strict=True):
        last_digit = 10.0 ** -len(written.partition(".")[2]) if "." in written else 0
        assert float(found) == pytest.approx(float(written), rel=1e-3, abs=1.1 * last_digit)


def test_every_public_name_is_in_the_reference():
    documented = set(
        re.findall(r"^::: phjax\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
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
