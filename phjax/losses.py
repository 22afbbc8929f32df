"""Losses: functions from a distribution to a scalar that add, scale and mix with your own.

Examples:
    >>> data = [0.5, 1.0, 2.5]
    >>> loss = ph.losses.nll(data) + 10 * ph.losses.moments(data, 2) + (lambda d: d.sf(5.0))
    >>> sorted(ph.fit(data, order=2, loss=loss).terms)
    ['custom', 'moments', 'nll']
"""

from phjax._arrivals.losses import autocorrelation, dispersion
from phjax._arrivals.queues.loss import queueing
from phjax._durations.losses.areas import cdf_area, kolmogorov, pdf_area
from phjax._durations.losses.likelihood import cross_entropy, nll
from phjax._durations.losses.moments import moments
from phjax._durations.losses.orthogonal import orthogonal
from phjax._durations.losses.pointwise import cdf_at, lst_at, pdf_at, quantiles
from phjax._durations.losses.tail import tail
from phjax._engine.objectives.losses import as_loss

__all__ = [
    "as_loss",
    "autocorrelation",
    "cdf_area",
    "cdf_at",
    "cross_entropy",
    "dispersion",
    "kolmogorov",
    "lst_at",
    "moments",
    "nll",
    "orthogonal",
    "pdf_area",
    "pdf_at",
    "quantiles",
    "queueing",
    "tail",
]
