"""The likelihood of rows that each have covariates."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Self, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from phjax._durations.kernels.likelihood import LikelihoodKernel
from phjax._durations.losses.likelihood import Likelihood
from phjax._durations.losses.likelihood_term import LikelihoodTerm, draw, weighted_sum
from phjax._durations.targets.base import AbstractTarget, Nodes, TargetView, view_of
from phjax._durations.targets.coerce import TargetLike, as_target
from phjax._durations.targets.sample import (
    Sample,
    bounds,
    entries_and_cutoffs,
    is_observed,
    row_weights,
    sample_view,
)
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, on_host, quiet
from phjax._numerics.octaves import OctaveGrid
from phjax._numerics.padding import bucket, padded_size
from phjax._numerics.query import Query
from phjax._numerics.sealing import sealed
from phjax._regression.kernel import RegressionKernel, covariate_capacity

# The first grid's points in each octave. They double at each level, up to so many times.
_DENSITY, _MOST_DOUBLINGS = 8, 3
# The grid is this much longer than the data's span, since covariates spread the times further.
_SPARE_OCTAVES = 12
# The octaves are a multiple of the first number, so that similar data shares a compiled program.
_OCTAVE_BLOCK, _MOST_OCTAVES = 16, 96
# Studies with up to this many rows of each kind share a program too.
_FEW_ROWS = 512


@final
class RowLikelihoodTerm(LikelihoodTerm):
    """The likelihood of a study, whose nodes are its rows. It is exact unless it has a grid."""

    covariates: Float[Tensor, "terms p"]
    causes: Int[Tensor, " terms"]
    grid: OctaveGrid | None

    @quiet
    @sealed
    def value(self, kernel: LikelihoodKernel) -> Float[Tensor, ""]:
        return -weighted_sum(self.nodes, self.logs(kernel), kernel.atom) / self.nodes.total

    def logs(self, kernel: LikelihoodKernel) -> Float[Tensor, " terms"]:
        """The logarithm of each term at its own covariates, before it is weighted."""
        regression = cast(RegressionKernel, kernel)
        return regression.row_terms(self.nodes.query, self.covariates, self.causes, self.grid)

    def compression_slack(self, value: float) -> float:
        """A little more slack than a plain likelihood has.

        The grid's error changes sign within every cell, so it cannot move the optimum.
        """
        return super().compression_slack(value) + 2e-6

    def padded(self) -> Self:
        """The term in a shape that most studies share, with weightless rows and zero covariates."""
        exact, censored, windows = self.nodes.query.sizes
        # Exact and censored rows get room even if there are none. Intervals are rarer and dearer.
        sizes = [_row_capacity(exact), _row_capacity(censored), windows and _row_capacity(windows)]
        padded, count = self.nodes.query.padded(sizes), self.covariates.shape[1]
        # A new row takes the covariates of the row whose time it has. With others, its time on the
        # phases' clock could pull the grid away from all the real rows.
        margins = [(0, 0), (0, covariate_capacity(count) - count)]
        return self.with_padding(padded).replace(
            covariates=np.pad(self.covariates[padded.origins], margins),
            causes=self.causes[padded.origins] * padded.is_real,
        )

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        whole = jax.tree.map(jnp.asarray, self)
        kinds = whole.nodes.query.split(whole.nodes.weights)
        picks, weights = zip(
            *map(functools.partial(draw, size), jax.random.split(key, 3), kinds), strict=True
        )
        drawn = whole._selected(picks)
        return drawn.replace(nodes=drawn.nodes._replace(weights=jnp.concatenate(weights)))

    def _selected(self, picks: Sequence[Tensor]) -> Self:
        """The likelihood of only some terms. `picks` has an array of indices for each kind."""
        query = self.nodes.query
        firsts = np.cumsum([0, *query.sizes[:2]])
        terms = jnp.concatenate([own + first for own, first in zip(picks, firsts, strict=True)])
        nodes = self.nodes._replace(query=query.select(*picks), weights=self.nodes.weights[terms])
        return self.replace(
            nodes=nodes, covariates=self.covariates[terms], causes=self.causes[terms]
        )


def _row_capacity(count: int) -> int:
    return bucket(count, _FEW_ROWS) if count <= 4 * _FEW_ROWS else padded_size(count)


@final
class RowLikelihood(Likelihood):
    """The loss of a regression. Its rows cannot be compressed, but curves can be tabulated."""

    exact: RowLikelihoodTerm

    def _term_at(self, level: int | None, step: Scalar | None) -> RowLikelihoodTerm:
        if level is None:
            return self.exact
        query = self.exact.nodes.query
        times = np.concatenate(
            [query.density, query.survival, query.lower, query.lower + query.width]
        )
        span = np.log2(times.max() / times[times > 0].min())

        # Each level makes the grid both longer and finer.
        blocks = math.ceil((span + _SPARE_OCTAVES) / _OCTAVE_BLOCK)
        blocks = max(blocks, 2) + level
        octaves = min(_OCTAVE_BLOCK * blocks, _MOST_OCTAVES)
        density = _DENSITY * 2 ** min(level, _MOST_DOUBLINGS)
        return self.exact.replace(grid=OctaveGrid(octaves, density))


@final
class Study(AbstractTarget):
    """The data of a regression: a sample, with each row's standardised covariates by name."""

    sample: Sample
    covariates: Float[np.ndarray, "rows p"]
    names: tuple[str, ...] = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.sample)

    def _view(self) -> TargetView:
        return view_of(self.sample)

    def with_sample(self, sample: Sample) -> Study:
        return Study(sample, self.covariates, self.names)

    @property
    def weights(self) -> Float[np.ndarray, " rows"]:
        """Each row's weight, as a number of observations."""
        return row_weights(self.sample) / sample_view(self.sample).unit_weight

    def likelihood(self) -> RowLikelihood:
        return RowLikelihood(self, self.terms()[0])

    def terms(self) -> tuple[RowLikelihoodTerm, Int[np.ndarray, " terms"]]:
        """The study's exact likelihood, and the row that each of its terms comes from.

        A late entry or a cutoff is a term of its own, with a negative weight, since the row's
        likelihood is divided by the chance that it could be seen.
        """
        sample, weights, view = self.sample, self.weights, sample_view(self.sample)
        lower, upper = map(np.asarray, bounds(sample))
        entry, cutoff = entries_and_cutoffs(sample)
        exact, censored, late, window, cut = rows = [
            np.flatnonzero(kind & (weights > 0))
            for kind in (
                (lower == upper) & (lower > 0),
                upper == np.inf,
                (entry > 0) & (cutoff == np.inf),
                (lower < upper) & (upper < np.inf),
                cutoff < np.inf,
            )
        ]
        query = Query(
            lower[exact],
            np.append(lower[censored], entry[late]),
            np.append(lower[window], entry[cut]),
            np.append(upper[window] - lower[window], cutoff[cut] - entry[cut]),
        )
        signs = np.repeat([1, 1, -1, 1, -1], list(map(len, rows)))
        origins = np.concatenate(rows)
        # The chance that a row could be seen is that of an end by any cause, which is coded as 0.
        causes = 0 * signs if sample.cause is None else (signs > 0) * (sample.cause[origins] + 1)
        nodes = Nodes(
            query,
            signs * weights[origins],
            np.asarray(view.rows.zeros),
            np.asarray(view.rows.total),
        )
        term = RowLikelihoodTerm(
            nodes, bool((signs < 0).any()), self.covariates[origins], causes.astype(int), None
        )
        return term, origins

    def taken(self, rows: Int[np.ndarray, " taken"]) -> Study:
        """The study of only these rows."""
        return jax.tree.map(lambda column: column[rows], self)


def observed_sample(data: TargetLike, covariates: object) -> Sample:
    """The data as a sample, once it is seen that its rows match the covariates by position."""
    sample = as_target(data)
    if not (isinstance(sample, Sample) and is_observed(sample)):
        raise InputError("A regression needs a sample: a density or moments have no rows.")
    if sample._origin.is_reordered:
        raise InputError(
            "CensoredData does not keep its rows in order, so they cannot be matched to "
            "covariates. Use ph.Sample(times, event=...) or Sample.intervals."
        )
    own, other = (getattr(each, "index", None) for each in (data, covariates))
    if hasattr(own, "equals") and hasattr(other, "equals") and not own.equals(other):  # type: ignore[union-attr]
        raise InputError(
            "The durations and the covariates have different indexes, and rows are matched by "
            "position. Align them first, as with covariates.loc[durations.index]."
        )
    return on_host(sample)
