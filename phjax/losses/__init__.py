"""Losses: functions from a distribution to a scalar that add, scale and mix with your own.

Examples:
    >>> data = [0.5, 1.0, 2.5]
    >>> loss = ph.losses.nll(data) + 10 * ph.losses.moments(data, 2) + (lambda d: d.sf(5.0))
    >>> sorted(ph.fit(data, order=2, loss=loss).terms)
    ['custom', 'moments', 'nll']
"""

from phjax.losses._areas import cdf_area, kolmogorov, pdf_area
from phjax.losses._base import as_loss
from phjax.losses._likelihood import cross_entropy, nll
from phjax.losses._matching import cdf_at, lst_at, moments, pdf_at, quantiles, tail
from phjax.losses._orthogonal import orthogonal

__all__ = [
    "as_loss",
    "cdf_area",
    "cdf_at",
    "cross_entropy",
    "kolmogorov",
    "lst_at",
    "moments",
    "nll",
    "orthogonal",
    "pdf_area",
    "pdf_at",
    "quantiles",
    "tail",
]
