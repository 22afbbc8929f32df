"""A candidate is one model at one order, of which a fit has one and a sweep many."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

from phjax._checks import whole_number
from phjax._engine.models.representation import model_at, needs_order, point_of
from phjax._engine.models.structure import Model, ModelLike, Point
from phjax._errors import InputError

if TYPE_CHECKING:
    from phjax._engine.family import AbstractFamily


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A model to be fitted.

    Attributes:
        point: Its structure, with the user's values or else its class's defaults.
        kind: The class, if an order was needed to make the model. If it is None, the values are the
            user's, and so are worth a descent.
    """

    point: Point
    kind: ModelLike | None = None

    def __reduce__(self) -> tuple[Callable[..., Candidate], tuple[Model, ModelLike | None]]:
        """A structure holds functions, so a candidate travels to another process as its model."""
        return _of_model, (model_at(self.point), self.kind)

    @property
    def order(self) -> int:
        return self.point.structure.order

    @property
    def label(self) -> str:
        name = self.kind.__name__ if isinstance(self.kind, type) else self.point.structure.label
        return f"{name} of order {self.order}" if self.order else name


def as_candidate(family: AbstractFamily, model: ModelLike, order: int | None) -> Candidate:
    """Makes the candidate for a user's model and order, having checked that the two agree."""
    candidate = _of_model(family._instance(model, order), model if needs_order(model) else None)
    if order is not None and whole_number(order, "The order") != candidate.order:
        if candidate.kind is not None:
            raise InputError(
                f"Asked for order {order}, the model's class gave one of order {candidate.order}. "
                "A model, or its distribution, must say its own in an attribute called order."
            )
        raise InputError(
            f"The model has order {candidate.order}, but order={order}: give only one."
        )
    candidate.point.require_free_parameters()
    return candidate


def _of_model(model: Model, kind: ModelLike | None) -> Candidate:
    return Candidate(point_of(model), kind)
