"""Samples drawn from a sample, as new weights on its rows."""

from __future__ import annotations

import jax
import numpy as np

from phjax._durations.targets.sample import Sample, edited, row_weights
from phjax._durations.targets.weights import are_counts
from phjax._errors import InputError
from phjax._numerics.backend import on_host


def split(sample: Sample, share: float, rng: np.random.Generator) -> tuple[Sample, Sample]:
    """Two samples: the rest, and this share of the observations set aside at random."""
    sample = _with_explicit_weighting(sample)
    weights = row_weights(sample)
    # A count is split observation by observation; a sampling weight goes whole.
    counts = np.ceil(weights if sample.weighting == "counts" else weights > 0).astype(np.int64)
    held = rng.binomial(counts, share) * weights / np.maximum(counts, 1)
    if not held.any():
        raise InputError(f"A share of {share:g} sets aside no rows of so small a sample.")
    return edited(sample, weights=weights - held), edited(sample, weights=held)


def resample(sample: Sample, rng: np.random.Generator) -> Sample:
    """A bootstrap resample (Efron 1979).

    Counts are resampled observation by observation, and sampling weights go with their rows.
    """
    sample = on_host(_with_explicit_weighting(sample))
    if sample.weights is not None and sample.weighting == "counts":
        total = sample.weights.sum()
        drawn = rng.multinomial(max(round(total), 1), sample.weights / total)
        return edited(sample, weights=drawn.astype(float))
    present = np.flatnonzero(row_weights(sample))
    rows = present[rng.integers(len(present), size=len(present))]
    return jax.tree.map(lambda column: column[rows], sample)


def recounted(sample: Sample, rng: np.random.Generator) -> Sample:
    """`resample`, with every row in its place and only the weights new."""
    sample = on_host(_with_explicit_weighting(sample))
    if sample.weights is not None and sample.weighting == "counts":
        return resample(sample, rng)
    weights = row_weights(sample)
    present = weights > 0
    return edited(sample, weights=weights * rng.multinomial(present.sum(), present / present.sum()))


def reweighted(sample: Sample, rng: np.random.Generator) -> Sample:
    """A resample by the Bayesian bootstrap (Rubin 1981), with random weights of mean 1.

    Every observation stays.
    """
    sample = on_host(_with_explicit_weighting(sample))
    weights = row_weights(sample)
    counted = sample.weighting == "counts"
    return edited(
        sample,
        weights=rng.gamma(weights) if counted else weights * rng.exponential(size=len(sample)),
    )


def _with_explicit_weighting(sample: Sample) -> Sample:
    """The sample with its `weighting` stated, so that new weights keep the old ones' meaning."""
    counted = are_counts(sample.weights, sample.weighting)
    return edited(sample, weighting="counts" if counted else "sampling")
