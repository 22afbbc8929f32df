"""Markovian arrival processes: models of arrivals that come in bursts.

Examples:
    >>> truth = ph.arrivals.MAP([[-10.1, 0.1], [0.1, -1.1]], [[10.0, 0.0], [0.0, 1.0]])
    >>> trace = ph.arrivals.Trace(truth.sample(jax.random.key(0), 2000))
    >>> result = ph.fit(trace, ph.arrivals.MMPP(2))
    >>> bool(result.loglik > truth.loglik(trace))
    True
"""

from phjax._arrivals.data import Counts, Trace
from phjax._arrivals.models import MMPP, ErlangHMM, General
from phjax._arrivals.process import MAP
from phjax._reading.arrivals import read

__all__ = ["MAP", "MMPP", "Counts", "ErlangHMM", "General", "Trace", "read"]
