import functools

import numpy as np
import pytest

from phjax._checks import whole_number
from phjax._engine.results.percentiles import Replicates
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import run_batches


def estimate_losing(lost, failing):
    def begin(numbers):
        return [failing if n < lost else functools.partial(float, n) for n in numbers]

    parts = [tuple(range(first, first + 10)) for first in range(0, 100, 10)]
    batches = {part: functools.partial(begin, part) for part in parts}
    refits = run_batches(batches, None, Deadline(), False, "resample")
    return Replicates.of(float, refits).estimate(np.array(50.0), 0.9)


# Neither passes through this file, which would make it a user's exception.
REFUSAL = functools.partial(whole_number, -1, "order", least=0)
FAULT = functools.partial(np.reshape, np.zeros(3), 2)


def test_a_few_refusals_pass_in_silence():
    assert estimate_losing(2, REFUSAL).reliable
    assert "3 of 100 resamples" in estimate_losing(3, REFUSAL).warnings[0]


def test_a_single_fault_is_told():
    estimate = estimate_losing(1, FAULT)
    (warning,) = estimate.warnings
    assert "fault in phjax" in warning and "ValueError: cannot reshape" in warning
    assert estimate.stderr == pytest.approx(np.arange(1, 100).std(ddof=1))


def test_faults_in_every_resample_are_not_called_a_refusal():
    with pytest.raises(RuntimeError, match="cannot reshape"):
        estimate_losing(100, FAULT)
