"""The targets and losses that every model and every solver is tried on."""

from reference import gamma_times
from scipy import stats

import phjax as ph
from phjax import losses

TIMES = gamma_times(shape=1.6)
_TRUTH = stats.gamma(1.6, scale=2)
TARGETS = {
    "sample": ph.Sample(TIMES),
    "density": ph.Density(_TRUTH),
    "moments": ph.Moments([_TRUTH.moment(k) for k in (1, 2, 3)]),
}
_NAMES = ("nll", "moments", "pdf_area", "cdf_area", "kolmogorov", "tail", "orthogonal")
LOSSES = {name: getattr(losses, name) for name in _NAMES}


def label(model):
    return type(model).__name__
