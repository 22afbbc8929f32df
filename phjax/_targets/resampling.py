"""Samples drawn from a sample, as new weights on its rows."""

from __future__ import annotations

import numpy as np

from phjax._targets.base import AbstractTarget
from phjax._targets.sample import Sample, edited, is_observed


def split(sample: AbstractTarget, share: float, rng: np.random.Generator) -> tuple[Sample, Sample]:
    """The rest, and this share set aside at random."""
    if not (isinstance(sample, Sample) and is_observed(sample) and 0 < share < 1):
        raise ValueError("holdout must be a sample, or a share between 0 and 1 of a sample's rows.")
    weights = np.ones(len(sample)) if sample.weights is None else np.asarray(sample.weights)
    # A count is split observation by observation; any other weight goes whole.
    counts = np.where(weights % 1 == 0, weights, 1).astype(np.int64)
    held = rng.binomial(counts, share) * weights / np.maximum(counts, 1)
    if not held.any():
        raise ValueError(f"A share of {share:g} sets aside no rows of so small a sample.")
    return edited(sample, weights=weights - held), edited(sample, weights=held)


def resample(sample: Sample, rng: np.random.Generator) -> Sample:
    """Whole weights are resampled as counts of observations; others go with their rows."""
    rows = len(sample)
    weights = np.ones(rows) if sample.weights is None else np.asarray(sample.weights)
    if sample.weights is not None and not (weights % 1).any():
        drawn = rng.multinomial(int(weights.sum()), weights / weights.sum()).astype(float)
    else:
        drawn = np.bincount(rng.integers(rows, size=rows), minlength=rows) * weights
    return edited(sample, weights=drawn)
