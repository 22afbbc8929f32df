import inspect
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import phjax as ph

TIMES, EVENTS = np.array([3.0, 7, 12, 15, 20, 30]), np.array([1, 1, 0, 1, 0, 1])


@pytest.mark.parametrize(
    ("column", "mend"),
    [
        (EVENTS.tolist(), "event=events"),
        (EVENTS == 1, "event=events"),
        (pd.Series(EVENTS, dtype="boolean"), "event=events"),
        (jnp.asarray(EVENTS, float), "event=events"),
        (EVENTS + 1, "event=status == 2"),
        (EVENTS * [1, 2, 1, 2, 1, 1], "event=status > 0"),
    ],
)
@pytest.mark.parametrize("others", [{}, {"entry": 1.0}, {"resolution": 1.0}])
def test_events_given_second_are_named(column, mend, others):
    with pytest.warns(ph.FitWarning, match=mend) as caught:
        sample = ph.Sample(TIMES, column, **others)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(sample.weights, np.asarray(column, float))


def test_weights_that_are_meant_pass_in_silence():
    sample = ph.Sample(TIMES, weights=EVENTS)
    ph.Sample(TIMES, EVENTS + 1, event=EVENTS)
    ph.Sample(TIMES, EVENTS + 1, EVENTS)
    ph.Sample(TIMES, EVENTS, weighting="counts")
    ph.Sample(TIMES, EVENTS + 2)
    ph.Sample(TIMES, np.ones(6))
    ph.ProbabilityTable(TIMES, EVENTS)
    ph.read(io.BytesIO(b"time,count\n1.5,1\n2.5,2\n"), weights="count")
    ph.discretize(pickle.loads(pickle.dumps(sample)), 1.0)
    jax.jit(lambda weights: ph.Sample(TIMES, weights).weights)(EVENTS)
    jax.jit(lambda times: ph.Sample(times, EVENTS).times)(TIMES)


def test_events_that_are_all_zero_are_named_in_the_refusal():
    with pytest.raises(ph.InputError, match="event="):
        ph.Sample(TIMES, 0 * EVENTS)


def test_the_signature_still_shows_its_arguments():
    assert list(inspect.signature(ph.Sample.__init__).parameters)[1:4] == [
        "times",
        "weights",
        "event",
    ]


def test_a_start_a_stop_and_an_event_by_position_are_doubted():
    start, stop, event = [1, 1, 2, 5, 3], [4, 2, 6, 9, 7], [0, 1, 1, 0, 1]
    with pytest.warns(ph.FitWarning, match="entry=start"):
        ph.Sample(start, stop, event)
    assert ph.Sample(stop, start, event).weights.tolist() == start
