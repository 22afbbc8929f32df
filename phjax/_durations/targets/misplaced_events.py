"""Notices events that were given in the place of a sample's weights.

lifelines and R's Surv take the events second. `Sample(times, events)` would weight every censored
row by zero, and give durations that are far too short.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from jaxtyping import Float

from phjax._jobs.warnings import announce
from phjax._numerics.backend import is_traced

Constructor = TypeVar("Constructor", bound=Callable[..., None])

# Events are coded as 0 and 1, or in R as 1 and 2. With two causes, they are 0, 1 and 2.
_STATUS_CODES = (0, 1, 2)
_LEAST_JUDGED_ROWS = 5
_START_AND_STOP = (
    "The second argument of Sample was taken as weights, but each is above its row's time. If the "
    "arguments are a start, a stop and an event, as in R's Surv, write Sample(stop, event=event, "
    "entry=start). If they are weights, write weights=."
)


def noticing_misplaced_events(init: Constructor) -> Constructor:
    """Wrap `Sample.__init__` so that it warns of weights that look like events.

    The constructor cannot itself see whether an argument came by position.
    """

    @functools.wraps(init)
    def checked(sample: Any, /, *args: Any, **kwargs: Any) -> None:
        init(sample, *args, **kwargs)
        # A caller who gives the weighting, or names the events, knows what the second column is.
        is_meant = len(args) < 2 or sample.weighting is not None or kwargs.get("event") is not None
        if is_meant or sample.weights is None or is_traced(vars(sample)):
            return
        if len(args) == 2 and _look_like_events(sample.weights):
            announce([_warning(sample.weights)])
        elif len(args) == 3 and args[2] is not None and _look_like_stops(sample):
            announce([_START_AND_STOP])

    return cast(Constructor, checked)


def _look_like_events(weights: Float[np.ndarray, " rows"]) -> bool:
    """Whether all weights are status codes. All ones give the same sample in either role."""
    return bool(np.isin(weights, _STATUS_CODES).all() and (weights != 1).any())


def _look_like_stops(sample: Any) -> bool:
    return len(sample.times) >= _LEAST_JUDGED_ROWS and bool((sample.weights > sample.times).all())


def _warning(weights: Float[np.ndarray, " rows"]) -> str:
    if weights.max() == 1:
        codes, mend = "0 and 1", "event=events"
    elif weights.min() > 0:
        codes, mend = "1 and 2", "event=status == 2"
    else:
        codes, mend = "0, 1 and 2", "event=status > 0, cause=status"
    return (
        f"The second argument of Sample was taken as weights, but it holds only {codes}. If it "
        f"tells which rows ended, as in lifelines and R's Surv, write Sample(times, {mend}). "
        "If it does hold weights, write weights=."
    )
