import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import random_ph

import phjax as ph

PRINTED = np.array([1, 1.25, 1.88, 3.28, 6.56, 14.8])


@given(st.integers(0, 1000), st.integers(1, 6), st.integers(3, 8))
def test_twenty_moments_rounded_to_three_digits_or_more_are_taken(seed, order, digits):
    exact = np.asarray(random_ph(seed, order).moment(np.arange(1, 21)))
    printed = [float(f"{moment:.{digits}g}") for moment in exact]
    assert ph.Moments(printed).raw.tolist() == printed


def test_they_get_the_nearest_fit_and_a_note_of_its_errors():
    result = ph.fit(ph.Moments(PRINTED), order=4)
    errors = np.asarray(result.dist.moment(np.arange(1, 7))) / PRINTED - 1
    assert result.converged and abs(errors).max() < 0.005
    assert "rounded" in result.notes[0] and f"{100 * errors[2]:+.2g}%" in result.notes[0]
    with pytest.raises(ValueError, match="No distribution has these moments"):
        ph.match_moments(PRINTED)


@pytest.mark.parametrize("raw", [[1, 0.95], [1, 2, 3.5], [1, 2, 6, 15], [1, 2, 6, 24, 60]])
def test_what_rounding_cannot_explain_is_refused(raw):
    with pytest.raises(ValueError, match=f"m{len(raw)} = "):
        ph.Moments(raw)
