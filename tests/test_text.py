"""A label from a file is shown as text, wherever it turns up."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.text import Text

import phjax as ph
from phjax._cli import main
from phjax._text import for_terminal

# It would set a terminal's title, forge a line, reverse the text, and fail as mathematics.
LABEL = "b\x1b]0;title\x07\nForged\u202e $\\frac$"
TIMES = np.random.default_rng(0).exponential(size=60)
LEVELS = np.array(["a", LABEL])[np.arange(60) % 2]


def assert_harmless(text):
    assert text.replace("\n", "").isprintable() and "\nForged" not in text
    assert r"\x1b" in text


def test_in_summaries_and_errors():
    sample = ph.Sample(TIMES, cause=LEVELS, unit="hours")
    fit = ph.regress(sample, {LABEL: LEVELS}, order=1)
    for shown in (sample, fit, fit.coefficients, ph.fit(sample, order=1)):
        assert_harmless(repr(shown))
    assert list(fit.coefficients) == [f"{LABEL}[T.{LABEL}]"]
    with pytest.raises(ph.InputError) as caught:
        fit.predict({"other": 1})
    assert_harmless(str(caught.value))


def test_in_plots():
    sample = ph.Sample(TIMES, cause=LEVELS)
    fit = ph.regress(TIMES, {LABEL: LEVELS}, order=1)
    for ax in (
        ph.plots.coefficients(fit),
        ph.plots.groups(fit, TIMES, {LABEL: LEVELS}, LABEL),
        ph.plots.incidence(ph.fit(sample, order=1), sample),
    ):
        ax.figure.savefig(io.BytesIO(), format="svg")
        assert_harmless(" ".join(text.get_text() for text in ax.figure.findobj(Text)))


@pytest.mark.parametrize(
    "flags", [["fit", "--cause", "2"], ["fit", "--by", "2"], ["regress", "--covariates", "2"]]
)
def test_in_the_command_while_json_keeps_it(flags, tmp_path):
    source, saved = str(tmp_path / "rows.csv"), str(tmp_path / "fit.json")
    pd.DataFrame({"time": TIMES, LABEL: LEVELS}).to_csv(source, index=False)
    run = CliRunner().invoke(
        main, [*flags, source, "--order", "1", "--output", saved], env={"PHJAX_NO_CACHE": "1"}
    )
    assert run.exit_code == 0, run.output
    assert_harmless(run.output)
    assert json.dumps(LABEL)[1:-1] in (tmp_path / "fit.json").read_text()
    assert_harmless(CliRunner().invoke(main, ["show", saved]).output)


def test_letters_that_the_terminal_lacks_are_escaped():
    assert for_terminal("größe\n€", io.TextIOWrapper(io.BytesIO(), "latin-1")) == "größe\n\\u20ac"
