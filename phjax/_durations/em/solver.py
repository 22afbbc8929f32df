"""EM as a solver, with quasi-Newton acceleration."""

from __future__ import annotations

import functools
from typing import ClassVar, NamedTuple, TypeVar, cast, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from phjax._durations.em.expectation import em_update
from phjax._durations.losses.likelihood import nll
from phjax._durations.representations.patterned import AbstractPatterned
from phjax._durations.representations.wrapped_structure import is_discrete_model
from phjax._durations.setting import DurationSetting
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._durations.targets.coerce import TargetLike
from phjax._engine.family import family_of
from phjax._engine.models.representation import model_at, point_of, unfrozen
from phjax._engine.models.structure import Model, Space
from phjax._engine.objectives.constraints import AbstractConstraint
from phjax._engine.objectives.criterion import Criterion, ModelObjective, Start
from phjax._engine.objectives.likelihood import is_likelihood_alone
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.programs.program import Program
from phjax._engine.solvers.base import AbstractSolver, Objective, Step
from phjax._engine.solvers.bfgs import secant_correction
from phjax._engine.solvers.quasi_newton import backtrack
from phjax._errors import InputError
from phjax._numerics.backend import choose, is_traced, on_host
from phjax._numerics.sealing import sealed

AnyModel = TypeVar("AnyModel", bound=Model)

# The correction is a dense matrix, so its size limits the number of parameters.
_MOST_ACCELERATED = 2048
# No accelerated step changes a parameter by more than this.
_LONGEST_MOVE = 2.0
# A descent takes this many plain EM steps before its first leap.
_PLAIN_STEPS_FIRST = 4
# After this many rejected trials in a row, the correction is forgotten.
_MOST_REJECTIONS = 4


@functools.singledispatch
def has_m_step(model: Model) -> bool:
    """Whether EM can fit this model. A family that builds on durations registers its own."""
    return isinstance(model, AbstractPatterned)


@functools.singledispatch
def updated_by_em(
    space: Space, objective: ModelObjective, vector: Array
) -> tuple[Array, Float[Array, " p"], Float[Array, " p"]]:
    """One EM step in this space: the loss at `vector`, its gradient, and the next vector."""
    return em_update(objective, vector)


class Acceleration(NamedTuple):
    """The state of accelerated EM, in which a leap is an EM step plus a quasi-Newton correction.

    Attributes:
        move: The move to try next, from the best point so far.
        gradient: The loss's gradient at that point.
        em_move: The plain EM step from that point.
        correction: The matrix whose product with the gradient is taken off the EM step.
        plain_left: The plain steps still to take before the next leap.
        rejections: The trials in a row that have failed to improve on that point.
    """

    move: Float[Array, " p"]
    gradient: Float[Array, " p"]
    em_move: Float[Array, " p"]
    correction: Float[Array, "p p"]
    plain_left: Int[Array, ""]
    rejections: Int[Array, ""]


@final
class EM(AbstractSolver[Acceleration | Array]):
    """Expectation-maximisation, for the likelihood of any built-in representation.

    Acceleration follows Jamshidian and Jennrich's QN2: a BFGS correction is added to the EM step,
    and dropped for a plain step whenever it fails, so the likelihood never falls.

    Attributes:
        max_steps: The most E-steps for one start. There is one M-step fewer, since the last
            E-step gives the likelihood of the fit.
        tolerance: Stop once 20 steps gain less than this, in nats a row.
        accelerate: False for the plain algorithm.

    Examples:
        >>> solution = ph.solve(ph.losses.nll([1.0, 2.0, 6.0]), ph.Erlang(1), ph.solvers.EM())
        >>> round(float(solution.dist.mean()), 9)
        3.0
    """

    max_steps: int = 5000
    tolerance: float = 1e-9
    accelerate: bool = eqx.field(static=True, default=True)

    accepts_padding: ClassVar[bool] = True

    def check(
        self, loss: AbstractLoss, model: Model, constraints: tuple[AbstractConstraint, ...]
    ) -> None:
        if constraints or not is_likelihood_alone(loss):
            raise InputError(
                "EM maximises the likelihood alone, with no other loss and no constraints. "
                "Use the default solver for those."
            )
        if not has_m_step(unfrozen(model)):
            raise InputError(
                f"EM has no M-step for {type(unfrozen(model)).__name__}. Use the default solver "
                "or a built-in model. A plain structure of one duration can be a ph.Masked."
            )

    def init(self, objective: Objective, parameters: Array) -> Acceleration | Array:
        """Plain EM keeps only the point that it will try next."""
        if not self.accelerate:
            return parameters
        if len(parameters) > _MOST_ACCELERATED:
            raise InputError(
                f"Accelerated EM takes at most {_MOST_ACCELERATED} parameters: "
                "use EM(accelerate=False) or LBFGS."
            )
        zeros = jnp.zeros_like(parameters)
        counters = jnp.full((), _PLAIN_STEPS_FIRST, int), jnp.zeros((), int)
        return Acceleration(zeros, zeros, zeros, jnp.outer(zeros, zeros), *counters)

    def step(
        self, objective: Objective, parameters: Array, value: Array, state: Acceleration | Array
    ) -> Step[Acceleration | Array]:
        trial = parameters + state.move if isinstance(state, Acceleration) else state
        own = cast(ModelObjective, objective)
        trial_value, gradient, following = updated_by_em(own.start.space, own, trial)
        # A traced weight could not be checked beforehand.
        ((weight, _),) = own.criterion.loss.parts
        finite = jnp.isfinite(trial_value + gradient @ gradient + following.sum()) & (weight > 0)
        if isinstance(state, Acceleration):
            return self._accelerated(
                parameters, value, state, trial_value, gradient, following, finite
            )
        kept = choose(finite, (trial, trial_value, following), (parameters, value, trial))
        return Step(*kept, blocked=~finite)

    def _accelerated(
        self,
        parameters: Array,
        best: Array,
        old: Acceleration,
        value: Array,
        gradient: Array,
        following: Array,
        finite: Array,
    ) -> Step[Acceleration | Array]:
        """Judge the trial point and choose the next move (Jamshidian and Jennrich 1997).

        `parameters` is the best point so far, and `best` its loss. `value`, `gradient` and
        `following` are the results of `em_update` at the trial point.
        """
        trial, accepted = parameters + old.move, finite & (value <= best)
        gradient, em_move = choose(
            accepted, (gradient, following - trial), (old.gradient, old.em_move)
        )
        rejections = jnp.where(accepted, 0, old.rejections + 1)

        # The correction learns, as in BFGS, from a leap downhill that met positive curvature.
        change = gradient - old.gradient
        bend, slope = change @ old.move, old.gradient @ old.move
        learning = (old.plain_left == 0) & (bend > -1e-6 * slope) & (slope < 0)
        predicted = old.correction @ change + _clipped(old.em_move) - _clipped(em_move)
        inverse = jnp.where(learning, 1 / bend, 0.0)
        correction = old.correction + secant_correction(old.move, change, predicted, inverse)

        leap = _clipped(em_move) - correction @ gradient
        # Clipping each entry keeps a vanishing weight's long move from shortening all others. If
        # that loses most of the slope, the whole leap is shrunk instead.
        shrunk = leap * _LONGEST_MOVE / jnp.maximum(abs(leap).max(), _LONGEST_MOVE)
        leap = jnp.where(gradient @ _clipped(leap) < 0.1 * gradient @ leap, _clipped(leap), shrunk)

        # A rejected move is retried shorter. If that keeps failing, or the leap goes uphill, a
        # plain step follows, which cannot lower the likelihood if the M-step is exact.
        failed = (rejections >= _MOST_REJECTIONS) | ~(gradient @ leap < 0)
        plain_left = jnp.where(failed, 1, jnp.maximum(old.plain_left - 1, 0))
        move = jnp.where(accepted, leap, backtrack(value - best, slope, finite) * old.move)
        # If it is not, as for arrivals, a plain step that fails is tried again shorter.
        plain = em_move * 0.5 ** jnp.maximum(rejections - _MOST_REJECTIONS, 0)
        memory = Acceleration(
            jnp.where(plain_left > 0, plain, move),
            gradient,
            em_move,
            jnp.where(failed, 0.0, correction),
            plain_left,
            rejections,
        )
        vector, value = choose(accepted, (trial, value), (parameters, best))
        return Step(vector, value, memory, blocked=~finite)


def _clipped(move: Array) -> Array:
    """The move with each entry clipped, since a vanishing weight's logit can fall by hundreds."""
    return jnp.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)


def em_step(
    model: AnyModel, target: TargetLike | AbstractLoss
) -> tuple[AnyModel, Float[Array, ""]]:
    """One plain EM step: the next model, and the `nll` of the one given.

    It is pure JAX, so it runs under `jit`, `vmap` and `scan`.

    Args:
        model: A built-in representation, perhaps `Frozen`.
        target: A sample, a density or arrivals, or its `losses.nll`; for many rows,
            `.compressed()`.

    Returns:
        The next model, and the loss before the step.

    Raises:
        InputError: If the model is not built in, or the loss is not the likelihood.

    Examples:
        >>> model, _ = ph.solvers.em_step(ph.Coxian(2), [1.0, 2.0, 6.0])
        >>> round(float(model.dist().mean()), 9)
        3.0
    """
    loss = target if isinstance(target, AbstractLoss) else nll(target)
    EM().check(loss, model, ())
    if (family := family_of(model)) is not None:
        point, setting = family._for_one_descent(loss, model)
    else:
        point, view = point_of(model), view_of(cast(AbstractTarget, loss._reference_target()))
        step = (view.step or 1.0) if is_discrete_model(point) else None
        setting = DurationSetting.of(view.atom(), step)
    criterion = Criterion.of(loss, (), None, setting, ()).padded()
    fixed = criterion, Start(point.structure.space(), point.vector, point.free)
    # Unlike a program, the step itself can be differentiated.
    vector, value = _plain_step(fixed) if is_traced(fixed) else Program(_plain_step, fixed)()
    return cast(AnyModel, model_at(point.with_parameters(on_host(vector)))), value


@sealed
def _plain_step(fixed: tuple[Criterion, Start]) -> tuple[Array, Array]:
    objective, start = ModelObjective(*fixed, None, None), fixed[1]
    value, _, vector = updated_by_em(start.space, objective, jnp.asarray(start.vector))
    return vector, value
