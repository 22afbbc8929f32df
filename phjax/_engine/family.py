"""The questions that the engine asks about one kind of model."""

from __future__ import annotations

import abc
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import checked_order, reject
from phjax._engine.data import Target, is_same_data
from phjax._engine.kernels import Distribution
from phjax._engine.models.representation import needs_order, point_of, unfrozen
from phjax._engine.models.structure import Model, ModelLike, Point
from phjax._engine.models.vectors import from_vector, shaken, to_vector
from phjax._engine.objectives.likelihood import FamilyLikelihood, FamilyLikelihoodTerm
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import scalar
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.problem import Problem
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, arrays_on_device, is_traced, on_host

if TYPE_CHECKING:
    from phjax._engine.results.estimate import Estimand, Estimate
    from phjax._engine.results.percentiles import Replicates
    from phjax._engine.results.result import Result

_GROUPS_TOGETHER = 8


class AbstractFamily(abc.ABC):
    """A kind of model and of data that `fit`, `sweep`, `fit_many`, `bootstrap` and `solve` can fit.

    Durations are one family. For anything else, subclass this and write `loglik`. Then give your
    model's class the attribute `family`, which holds an instance. The model is a pytree with a
    `dist` method, which may return any pytree, and an attribute `order`. If it is made by
    `Model(order)`, the class can be passed wherever `ph.CF1` can.

    The other methods have defaults. Write `start` and `grow` for a better search, `resample` for
    the bootstrap, and `split` for a sweep's holdout.

    Attributes:
        orders: Those that `fit` and `sweep` try if they are given none. Growth begins at the least.

    Examples:
        >>> class Counts(ph.AbstractFamily):
        ...     def loglik(self, mean, data):
        ...         return jax.scipy.stats.poisson.logpmf(data, mean).sum()
        >>> class Poisson(ph.AbstractRepresentation):
        ...     log_mean: jax.Array
        ...     family = Counts()
        ...
        ...     def dist(self):
        ...         return jnp.exp(self.log_mean)
        >>> round(float(ph.fit([0, 3, 1, 4], Poisson(jnp.zeros(()))).dist), 3)
        2.0
    """

    orders: ClassVar[Sequence[int]] = range(1, 7)

    @abc.abstractmethod
    def loglik(self, dist: Distribution, data: Target) -> Float[ArrayLike, ""]:
        """The log-likelihood of all the data, written with `jax.numpy`."""

    def data(self, given: Any) -> Target:
        """What the user passed, checked, in the form that the other methods take.

        That must be an array of numbers, or a pytree of them. Resamples and held-out parts come
        through here again, so data that is already in that form must be left as it is. By default,
        a frame becomes a dict of its columns, each list or series becomes an array, and NaN is
        refused.
        """
        if hasattr(given, "columns"):
            given = {name: given[name] for name in given.columns}
        return jax.tree.map(_checked_array, given, is_leaf=_is_column)

    def size(self, data: Target) -> float | None:
        """The number of observations, as BIC counts it. By default, the longest array's length."""
        return max((len(array) for array in jax.tree.leaves(data) if np.ndim(array)), default=0)

    def start(self, model: Any, data: Target, rng: np.random.Generator) -> Model:
        """A model like this one, at random, to start a descent from.

        At first `model` is the one that was given. In later rounds it is a good fit, so it pays to
        stay near it some of the time. By default, noise is added to its parameters, which suits
        them if they are of size 1.
        """
        return from_vector(model, shaken(np.asarray(to_vector(model)), rng))

    def grow(self, model: Any, data: Target, rng: np.random.Generator) -> Iterable[Model]:
        """Starts of the next order, made from a good fit. By default there are none.

        If one of them has the same likelihood as that fit, a higher order is never worse.
        """
        return ()

    def resample(self, model: Any, data: Target, rng: np.random.Generator) -> Target:
        """Data for one replicate of the bootstrap, drawn from this data or from the model."""
        raise InputError(
            f"The bootstrap needs a method called resample on {type(self).__name__}, since only "
            "the family knows which observations depend on each other."
        )

    def split(self, data: Target, share: float, rng: np.random.Generator) -> tuple[Target, Target]:
        """The data to fit, and this share of it set aside for a sweep to score its fits on."""
        raise InputError(
            f"A share as holdout needs a method called split on {type(self).__name__}. Or split "
            "the data yourself, and pass the second part as holdout."
        )

    def remarks(self, dist: Distribution, data: Target) -> Iterable[str]:
        """What may be wrong with this fit. Each sentence becomes one of the result's warnings."""
        return ()

    def summary(self, result: Result) -> Mapping[str, str]:
        """Figures by name, for the lines that a printed result has below its likelihood."""
        return {}

    def nll(self, data: Any) -> AbstractLoss:
        """The mean negative log-likelihood of this data, as a loss to add others to.

        It is the default loss of a fit, and need not be overridden.
        """
        data = on_host(self._checked(data))
        if (size := self.size(data)) is None or not size > 0:
            raise InputError(f"The data holds no observations: its size is {size}.")
        return FamilyLikelihood(FamilyLikelihoodTerm(data, np.float64(size), self.loglik))

    def _checked(self, given: Any) -> Target:
        """`data(given)`, having seen that it can safely be converted again."""
        data = self.data(given)
        if data is given or is_traced(data):
            return data
        advice = (
            f"{type(self).__name__}.data must return its own output unchanged, since resamples and "
            "losses pass it again. Convert the data before the fit, or wrap the converted data in "
            "a NamedTuple that data() lets through."
        )
        try:
            again = self.data(data)
        except Exception as error:
            raise InputError(advice) from error
        if again is not data and not is_same_data(again, data):
            raise InputError(advice)
        return data

    def _order_below(self, order: int) -> int | None:
        """The order whose fits `grow` makes into starts of this one, if there is one."""
        can_grow = type(self).grow is not AbstractFamily.grow
        return order - 1 if can_grow and order > min(self.orders) else None

    # The rest is for built-in families, whose users may leave more unsaid, and which know quicker
    # ways to search.

    _problem_type: ClassVar[type[Problem]] = Problem
    # What to try if the data rejects the order that BIC chose.
    _wider_search: ClassVar[str | None] = None

    def _score(self, dist: Distribution, data: Target) -> float:
        """`loglik` as a plain number, for a finished fit."""
        return float(scalar(self.loglik(dist, arrays_on_device(data)), "loglik"))

    def _after_title(self, result: Result) -> str:
        """Any words to follow the model's name and order, in a printed result."""
        return ""

    def _default_loss(self, target: Target) -> AbstractLoss:
        """The loss of a fit that is given none."""
        return self.nll(target)

    def _held_out(self, given: Any) -> Target:
        """Data that fits are only scored on, and so need not be enough to fit."""
        return self._checked(given)

    def _model_for(self, model: ModelLike | None, request: Request | None) -> ModelLike:
        """The model that was given, completed to suit the request; or else a default."""
        if model is None:
            raise InputError(f"Give a model, since {type(self).__name__} has no default.")
        return model

    def _orders_for(self, model: ModelLike, request: Request) -> Sequence[int]:
        """The orders that BIC chooses among."""
        if request.target is None:
            raise InputError("Give an order: BIC can choose one only if it is given the data.")
        return self.orders

    def _instance(self, model: ModelLike, order: int | None) -> Model:
        """The model itself or, if it needs an order, the one of this order."""
        if needs_order(model):
            return cast(Callable[[int], Model], model)(checked_order(order))
        return cast(Model, model)

    def _batch_size(self, candidate: Candidate) -> int:
        """How many groups are worth searching together."""
        return _GROUPS_TOGETHER

    def _continued(
        self, request: Request, model: ModelLike | None, order: int | None, earlier: Any
    ) -> tuple[Candidate, Point]:
        """What to fit, and the point to start from, for a fit that continues an earlier model."""
        start = point_of(earlier)
        is_same_class = model is None or model is type(unfrozen(earlier))
        if is_same_class and order in (None, start.structure.order):
            model = earlier
        elif model is None:
            model = type(unfrozen(earlier))
        candidate = as_candidate(self, cast(ModelLike, model), order)
        if not candidate.point.structure.is_same(start.structure):
            raise InputError(f"init must be a {candidate.label}, or a result that holds one.")
        return candidate, candidate.point.with_parameters(start.vector)

    def _for_one_descent(self, loss: AbstractLoss, model: Model) -> tuple[Point, Setting]:
        """The start and the setting of `solve`, for a loss and a model that may both be traced."""
        return point_of(model), Setting()

    def _doubts(
        self,
        estimate: Estimate,
        function: Estimand,
        result: Result,
        drawn: Replicates,
        data: Target,
    ) -> Iterable[str]:
        """Why a bootstrap interval may not be trusted, beyond refits that failed."""
        vectors = [to_vector(refit.model) for refit in drawn.refits.values()]
        if np.allclose(vectors, vectors[0], rtol=1e-12, atol=0):
            yield (
                "Every resample gave the same fit. Check that resample draws new data, and that "
                "the loss is made from it."
            )


class BuiltInMember:
    """A class of a built-in family, which names it by a method since the two import each other."""

    # What to tell a user who gives one of these to another family.
    _advice_if_misplaced: ClassVar[str] = ""

    @staticmethod
    def _family() -> AbstractFamily:
        raise NotImplementedError


def _is_column(node: object) -> bool:
    """Whether this part of the data is one array, although JAX would take it for a container."""
    is_numbers = type(node) is tuple and all(isinstance(each, numbers.Number) for each in node)
    return isinstance(node, list) or is_numbers


def _checked_array(column: Any) -> Tensor:
    if is_traced(column):
        return jnp.asarray(column)
    if np.ma.is_masked(column):
        raise InputError("The data has masked entries: leave them out, or fill them in.")
    try:
        array = np.asarray(column).view()
    except ValueError:
        raise InputError(
            "A list in the data becomes one array, so its items must be of one length. Put arrays "
            "of different lengths in a tuple or a dict."
        ) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"The data must hold numbers, not values of type {array.dtype}.")
    reject(array != array, array, "The data", "leave out or fill in missing values.")
    # A method that changed the data in place would spoil the user's array, and later resamples.
    array.flags.writeable = False
    return array


@functools.singledispatch
def family_of(thing: object) -> AbstractFamily | None:
    """The family that a model, a class of models, some data or a loss says it belongs to."""
    thing = unfrozen(cast(Model, thing))
    if issubclass(thing if isinstance(thing, type) else type(thing), BuiltInMember):
        return cast(BuiltInMember, thing)._family()
    family = getattr(thing, "family", None)
    if isinstance(family, type) and issubclass(family, AbstractFamily):
        raise TypeError(f"The attribute family must be an instance: write {family.__name__}().")
    return family if isinstance(family, AbstractFamily) else None


@family_of.register
def _of_likelihood(loss: FamilyLikelihood) -> AbstractFamily | None:
    return getattr(loss.term.loglik, "__self__", None)
