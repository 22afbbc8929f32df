"""The problem of fitting an arrival process."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import cast, final

import equinox as eqx
import numpy as np

from phjax._arrivals import remarks
from phjax._arrivals.data import Counts, Trace
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.likelihood.terms import WHOLE, likelihood_term
from phjax._arrivals.losses import SequenceLikelihood
from phjax._arrivals.process import UNDERFLOW
from phjax._arrivals.search import moves
from phjax._arrivals.search.kinds import model_kind_of
from phjax._arrivals.search.process_growth import ProcessGrowth
from phjax._arrivals.search.renewal import RenewalFits
from phjax._arrivals.search.scales import Scales
from phjax._arrivals.spaces import RouteStructure, padded_states
from phjax._checks import refuse
from phjax._durations.remarks.diagnostics import unit_note
from phjax._durations.setting import DurationSetting
from phjax._engine.data import Target
from phjax._engine.models.structure import Point
from phjax._engine.models.vectors import shaken, to_vector
from phjax._engine.objectives.criterion import Start
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.setting import Setting
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.descents import Encoding, in_own_spaces
from phjax._engine.search.growth import Growth
from phjax._engine.search.problem import Findings, Problem
from phjax._engine.search.refinement import Optimum, Refinement, refine_best
from phjax._errors import InputError
from phjax._jobs.blame import unless_refused
from phjax._numerics.padding import bucket, pad_to

# The gap of a process has no atom at zero, and runs in continuous time.
SETTING = DurationSetting.of(0.0, None)
# A descent from a rate that is this many times off may lose all but one of its phases on the way.
_OTHER_UNIT = 20


@final
class ArrivalProblem(Problem):
    """A `Problem` that grows built-in models by `ProcessGrowth`. A user's get random starts."""

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.request.reference_target)

    @cached_property
    def renewal_fits(self) -> RenewalFits | None:
        """The renewal fits, if this problem is the likelihood of a trace."""
        data = self.request.reference_target
        return RenewalFits(self, data) if self.is_likelihood and isinstance(data, Trace) else None

    def find_setting(self) -> Setting:
        refuse_marginal_likelihood(self.request.loss)
        return SETTING

    def first_level(self) -> int:
        return WHOLE

    def encode(self, points: Sequence[Point], may_pad: bool) -> Encoding[Point]:
        """Pads built-in models with idle phases, so that several orders share programs."""
        encoding = in_own_spaces(points, may_pad)
        if not (may_pad and isinstance(points[0].structure, RouteStructure)):
            return encoding
        structures = [cast(RouteStructure, point.structure) for point in points]
        states, order = max(each.states for each in structures), structures[0].order
        # A user's function must see the process at its own order.
        if not self.has_user_functions:
            states = padded_states(states)
            order = bucket(order, 8)
        size = structures[0].size_with(states)
        starts = [
            Start(
                own.space(states, order),
                pad_to(point.vector, size, 0.0),
                pad_to(point.free, size, False),
            )
            for point, own in zip(points, structures, strict=True)
        ]
        return encoding._replace(starts=starts)

    def at_random(self, point: Point, rng: np.random.Generator) -> Point:
        if isinstance(structure := point.structure, RouteStructure):
            routes = moves.at_random(np.array(structure.shapes), self.scales, rng)
            return point.with_parameters(
                structure.point_at(moves.reopened(routes, self.scales, rng)).vector
            )

        # A user's model is shaken, and brought to the data's rate if it says where its rates are.
        shaken_point = point.with_parameters(shaken(point.values, rng))
        model = structure.model(shaken_point.vector)
        if not hasattr(model, "log_rates"):
            return shaken_point
        rate = unless_refused(lambda: float(shaken_point.kernel().rate), np.nan)
        shift = np.nan_to_num(np.log(rate * self.scales.mean), posinf=0.0, neginf=0.0)
        shifted = eqx.tree_at(lambda m: m.log_rates, model, replace_fn=lambda logs: logs - shift)
        return point.with_parameters(np.asarray(to_vector(shifted)))

    @staticmethod
    def softened(point: Point, floor: float, jitter: float, rng: np.random.Generator) -> Point:
        """The point with no root nearer to zero than `floor`, where a root has no slope."""
        if not isinstance(point.structure, RouteStructure):
            return point
        is_root = np.arange(point.size) >= point.structure.states
        vector = np.where(is_root, np.hypot(point.values, floor), point.values)
        return point.with_parameters(
            vector * np.where(is_root, rng.lognormal(0, jitter, point.size), 1)
        )

    def embedding(self, candidate: Candidate, kernel: ProcessKernel) -> Point | None:
        return embedding(candidate, kernel)

    def growth(self, candidate: Candidate) -> Growth | None:
        if not isinstance(candidate.point.structure, RouteStructure):
            return super().growth(candidate)
        easier = [cast(ProcessGrowth, problem.growth(candidate)) for problem in self.easier]
        growth = ProcessGrowth(self, easier, candidate)
        return self._growths.setdefault(candidate.kind or candidate, growth)

    def search(self, candidate: Candidate) -> Optimum:
        if not isinstance(growth := self.growth(candidate), ProcessGrowth):
            return super().search(candidate)
        if not self.easier:
            growth.compile_meanwhile(candidate.order)
        finalists = growth.finalists(candidate.order)
        return refine_best(self, finalists, len(finalists))

    def refinement_of_growth(self, candidate: Candidate) -> Refinement | None:
        if not isinstance(growth := self.growth(candidate), ProcessGrowth):
            return super().refinement_of_growth(candidate)
        finalists = growth.finalists(candidate.order)
        return Refinement(self.descents, [each.point for each in finalists], finalists)

    def findings(self, optimum: Optimum, n_parameters: int) -> Findings:
        data, kernel = self.request.reference_target, optimum.score.kernel
        if not isinstance(data, Trace | Counts):
            return Findings(n_parameters)
        # A long trace is dear to score, so a score of the exact likelihood is used again.
        (_, loss), *_ = self.request.loss._parts()
        if isinstance(loss, SequenceLikelihood) and loss.target is data and not loss.is_compressed:
            mean = optimum.score.values[0]
        else:
            mean = float(likelihood_term(data, None).value(kernel))
        refuse(np.isnan(mean), UNDERFLOW)
        return Findings(
            n_parameters,
            loglik=-mean * len(data),
            n_observations=float(len(data)),
            notes=data.notes + (() if data.unit is None else (unit_note(data.unit),)),
            warnings=(
                *remarks.size_warnings(data, n_parameters),
                *remarks.data_warnings(data),
                *remarks.fit_warnings(kernel, data),
            ),
        )


def embedding(candidate: Candidate, kernel: ProcessKernel) -> Point | None:
    """The point of a built-in candidate that gives this process, if it has one."""
    given = candidate.point
    if not isinstance(given.structure, RouteStructure) or kernel.order > candidate.order:
        return None
    kind, routes = model_kind_of(given), kernel.routes().with_idle_phases(candidate.order)
    if not kind.structure(routes).holds(routes):
        return None
    point = kind.point(routes)
    return point if given.held is None else given.with_parameters(point.vector)


def near_rate_of(data: Target | None, start: Point) -> Point:
    """The start or, if it seems to be in another unit, the same process at the data's rate."""
    if not (isinstance(start.structure, RouteStructure) and isinstance(data, Trace | Counts)):
        return start
    excess = np.log(start.kernel().rate * Scales.of(data).mean)
    if start.held is not None or not abs(excess) > np.log(_OTHER_UNIT):
        return start
    return start.with_parameters(
        start.values - excess * (np.arange(start.size) < start.structure.states)
    )


def refuse_marginal_likelihood(loss: AbstractLoss) -> None:
    """Refuses a likelihood of durations, which would pass for that of the sequence."""
    for _, part in loss._parts():
        if part._is_likelihood() and not isinstance(part, SequenceLikelihood):
            raise InputError(
                "This nll takes the gaps as independent durations, and so sees no dependence. For "
                "an arrival process, use ph.losses.nll(ph.arrivals.Trace(gaps))."
            )
