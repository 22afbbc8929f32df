"""A tanh-sinh rule on (0, 1) (Takahasi and Mori 1974), which copes with poles at the ends.

Its nodes, `ABOVE`, run from 1 - 1e-16 down to 1e-275. `BELOW` is `1 - ABOVE`, computed without
cancellation. As probabilities, they are the shares above and below a quantile.
"""

import numpy as np

_SPACING = 1 / 32
_STEPS = np.arange(-3.15, 6.0, _SPACING)
_LOG_ODDS = np.pi * np.sinh(_STEPS)

BELOW, ABOVE = 1 / (1 + np.exp(-_LOG_ODDS)), 1 / (1 + np.exp(_LOG_ODDS))
WEIGHTS = _SPACING * np.pi * np.cosh(_STEPS) * BELOW * ABOVE
