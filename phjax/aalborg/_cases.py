"""The test distributions."""

from __future__ import annotations

import functools

import numpy as np

from phjax._durations.targets.coerce import distribution_view
from phjax._durations.targets.density import Density
from phjax._durations.targets.sample import Sample
from phjax._errors import InputError

NAMES = ("W1", "W2", "L1", "L2", "L3", "U1", "U2", "ME", "SE", "EX")


@functools.cache
def density(name: str) -> Density:
    """One of the ten distributions in `NAMES`.

    W1 and W2 are Weibull with shapes 1.5 and 0.5; L1, L2 and L3 lognormal with mean 1 and sigma
    1.8, 0.8 and 0.2; U1 and U2 uniform on (0, 1) and (1, 2); ME matrix-exponential; SE an even
    mixture of an exponential and one shifted by 1; and EX the exponential.

    Args:
        name: The case.

    Returns:
        The distribution, as a target.

    Raises:
        InputError: If the name is unknown.

    Examples:
        >>> ph.aalborg.density("U2")
        Density(support=(1, 2))
    """
    if name not in NAMES:
        raise InputError(f"The Aalborg cases are {', '.join(NAMES)}; not {name!r}.")
    if name == "ME":
        return Density(lambda t: (1 + (2 * np.pi) ** -2) * 2 * np.sin(np.pi * t) ** 2 * np.exp(-t))
    if name == "SE":
        return Density(lambda t: np.exp(-t) * (1 + np.e * (t >= 1)) / 2)
    from scipy import stats

    if name[0] == "L":
        sigma = {"L1": 1.8, "L2": 0.8, "L3": 0.2}[name]
        return Density(stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2)))
    if name[0] == "U":
        return Density(stats.uniform({"U1": 0, "U2": 1}[name], 1))
    return Density(stats.weibull_min({"W1": 1.5, "W2": 0.5, "EX": 1.0}[name]))


def sample(name: str) -> Sample:
    """Lang's sample from a distribution: the quantiles at the midpoints of 200 equal shares.

    Args:
        name: One of `NAMES`.

    Returns:
        The sample.

    Raises:
        InputError: If the name is unknown.

    Examples:
        >>> ph.aalborg.sample("U1").times[:2].round(6).tolist()
        [0.0025, 0.0075]
    """
    return Sample(distribution_view(density(name), "A sample").ppf((np.arange(200) + 0.5) / 200))
