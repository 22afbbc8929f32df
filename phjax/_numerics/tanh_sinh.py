"""A tanh-sinh rule on (0, 1). Its nodes, `ABOVE`, run from 1 - 1e-16 down to 1e-275."""

import numpy as np

_SPACING = 1 / 32
_STEPS = np.arange(-3.15, 6.0, _SPACING)
_LOG_ODDS = np.pi * np.sinh(_STEPS)

BELOW, ABOVE = 1 / (1 + np.exp(-_LOG_ODDS)), 1 / (1 + np.exp(_LOG_ODDS))
WEIGHTS = _SPACING * np.pi * np.cosh(_STEPS) * BELOW * ABOVE
