"""The automatic fit: how it predicts, which order it takes, and how long it takes.

python automatic.py [prediction] [orders] [times]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import in_fresh_process, lognormal, row, timed
from scipy import stats

import phjax as ph

TWO_MODES = stats.Mixture(
    [stats.exp(stats.Normal(mu=0, sigma=0.3)), stats.exp(stats.Normal(mu=1.5, sigma=0.12))],
    weights=[0.4, 0.6],
)
SHAPES = {
    "lognormal": stats.make_distribution(stats.lognorm)(s=0.8),
    "Weibull, shape 0.5": stats.make_distribution(stats.weibull_min)(c=0.5),
    "Pareto, index 1.5": stats.make_distribution(stats.pareto)(b=1.5),
    "uniform on (1, 2)": stats.Uniform(a=1, b=2),
    "two modes": TWO_MODES,
}
ORDERS = {
    "exponential": ph.PH([1.0], [[-1.0]]),
    "Erlang-3": ph.least_variable(3),
    "hyperexponential": ph.HyperErlang((1, 1), weights=[0.7, 0.3], means=[1, 8]).dist(),
}


def prediction():
    """The mean log-density that each fit to 1,000 rows lacks on 20,000 others."""
    row("truth", "auto_fit", "its order", "fit", "its order")
    for name, truth in SHAPES.items():
        seen, unseen = np.split(truth.icdf(np.random.default_rng(0).random(21_000)), [1000])
        fits = ph.auto_fit(seen), ph.fit(seen)
        gaps = [float(np.mean(truth.logpdf(unseen) - fit.dist.logpdf(unseen))) for fit in fits]
        row(name, gaps[0], fits[0].order, gaps[1], fits[1].order)


def orders():
    for name, truth in ORDERS.items():
        samples = (truth.ppf(np.random.default_rng(seed).random(1000)) for seed in range(50))
        row(name, float(np.mean([ph.auto_fit(each).order == truth.order for each in samples])))


def times():
    row("10,000 rows", "auto_fit first s", "later s", "fit first s", "later s")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "times.npy")
        for name in ("lognormal", "two modes", "Pareto, index 1.5"):
            np.save(path, SHAPES[name].icdf(np.random.default_rng(0).random(10_000)))
            code = "print([timed(ph.{}, np.load({!r}))[0] for _ in range(2)])"
            calls = (in_fresh_process(code.format(call, str(path))) for call in ("auto_fit", "fit"))
            row(name, *(seconds for call in calls for seconds in call))
        dist, x = (
            ph.HyperErlang((1, 9, 40, 250, 700), means=[9, 1, 2, 3, 4]).dist(),
            lognormal(10**4),
        )
        levels = np.random.default_rng(0).random(10**5)
        row("order 1,000", "10,000 densities", "10,000 log-survivals", "100,000 draws", "saving")
        work = [(dist.pdf, x), (dist.logsf, x), (dist.ppf, levels), (ph.save, dist, path)]
        row("seconds", *(timed(*each, repeats=3)[0] for each in work))


for part in sys.argv[1:] or ["prediction", "orders", "times"]:
    globals()[part]()
