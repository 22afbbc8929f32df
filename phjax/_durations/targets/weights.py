"""What a sample's weights mean: counts of observations, or sampling weights."""

from __future__ import annotations

from jaxtyping import Bool, Float

from phjax._numerics.backend import Scalar, Tensor, namespace, stop_gradient

WEIGHTINGS = ("counts", "sampling")
# Every float beyond this is a whole number, whatever it was before it was scaled.
_LARGEST_COUNT = 2.0**53


def are_counts(
    weights: Float[Tensor, " rows"] | None, weighting: str | None
) -> Bool[Tensor, ""] | bool:
    """Whether the weights count observations: as `weighting` says, or else if all are whole."""
    if weights is None or weighting is not None:
        return weights is None or weighting == "counts"
    return ((weights == namespace(weights).floor(weights)) & (weights < _LARGEST_COUNT)).all()


def weight_per_observation(weights: Float[Tensor, " rows"] | None, weighting: str | None) -> Scalar:
    """The weight that counts as one observation, which is 1 for counts.

    Sampling weights, divided by it, add up to the effective sample size (Kish 1965).
    """
    if weights is None or weighting == "counts":
        return 1.0
    weights = stop_gradient(weights)
    xp, largest = namespace(weights), weights.max()
    shares = weights / largest
    return xp.where(are_counts(weights, weighting), 1.0, largest * (shares @ shares) / shares.sum())
