"""The built-in models of arrivals."""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterable, Sequence
from typing import ClassVar, final

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from phjax._arrivals.membership import OfArrivals
from phjax._arrivals.process import MAP, as_process
from phjax._arrivals.routes import Routes
from phjax._arrivals.spaces import (
    ErlangStatesStructure,
    GeneralStructure,
    ModulatedStructure,
    RouteStructure,
)
from phjax._checks import whole_number
from phjax._engine.models.representation import AbstractRepresentation
from phjax._engine.models.structure import Point
from phjax._engine.models.vectors import to_vector
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, on_device, on_host, quiet
from phjax._numerics.records import assemble

# The most phases of a model that allows moves between all of them, and of one with Erlang states.
MOST_STATES, MOST_PHASES = 64, 256


class AbstractRouted(OfArrivals, AbstractRepresentation):
    """A built-in model of arrivals, whose parameters are its states' rates and their moves."""

    log_rates: Float[Array, " states"]
    roots: Float[Array, "states moves"]

    @property
    def order(self) -> int:
        """The number of phases."""
        return self._structure().order

    @property
    def n_parameters(self) -> int:
        """The dimension of the family of processes, as AIC and BIC count it."""
        return self._point().n_parameters

    @quiet
    def dist(self) -> MAP:
        """The process that the current parameters stand for."""
        return as_process(self._point().kernel())

    @abc.abstractmethod
    def _structure(self) -> RouteStructure: ...

    def _point(self) -> Point:
        return Point(self._structure(), to_vector(on_host(self)))

    def _set_defaults(self, structure: RouteStructure) -> None:
        """Gives the model states of different speeds, each of which tends to last."""
        states = structure.states
        moves = np.full((states, states), 0.1 / states)
        means = np.geomspace(0.25, 4.0, states) if states > 1 else np.ones(1)
        silent, arriving = moves * (1 - np.eye(states)), moves + np.eye(states)
        vector = structure.point_at(
            Routes(means, np.array(structure.shapes), silent, arriving)
        ).values
        self.log_rates = on_device(vector[:states])
        self.roots = on_device(vector[states:].reshape(states, -1))


class AbstractOfPhases(AbstractRouted):
    """A model whose states are single phases, so that its order defines it."""

    _kind_of_structure: ClassVar[type[RouteStructure]]

    def __init__(self, order: int) -> None:
        self._set_defaults(
            _of_phases(type(self), whole_number(order, "The order", most=MOST_STATES))
        )

    def _structure(self) -> RouteStructure:
        return self._structure_of_order(self.log_rates.shape[-1])

    @classmethod
    def _structure_of_order(cls, order: int) -> RouteStructure:
        return _of_phases(cls, order)


@final
class General(AbstractOfPhases):
    """Any Markovian arrival process of this order.

    Args:
        order: The number of phases, from 1 to 64.

    Attributes:
        log_rates: The logarithm of the rate at which each phase is left, or has an arrival.
        roots: For each phase, a number for the silent move to each other phase, and then one for
            the move to each phase with an arrival. Their squares are in proportion to the chances.

    Examples:
        >>> model = ph.arrivals.General(3)
        >>> model.dist().D0.shape, model.n_parameters
        ((3, 3), 9)
    """

    _kind_of_structure: ClassVar[type[RouteStructure]] = GeneralStructure


@final
class MMPP(AbstractOfPhases):
    """A Markov-modulated Poisson process: a Poisson rate that a hidden phase switches.

    Its D1 is diagonal. Its gaps vary at least as much as exponential ones do, so it does not suit
    regular arrivals, or gaps that tend to alternate.

    Args:
        order: The number of phases, from 1 to 64.

    Attributes:
        log_rates: The logarithm of the rate at which each phase is left, or has an arrival.
        roots: For each phase, a number for the switch to each other phase, and then one for an
            arrival. Their squares are in proportion to the chances.

    Examples:
        >>> int(np.count_nonzero(ph.arrivals.MMPP(3).dist().D1))
        3
    """

    _kind_of_structure: ClassVar[type[RouteStructure]] = ModulatedStructure


@final
class ErlangHMM(AbstractRouted):
    """A hidden Markov chain that moves at each arrival, and whose states have Erlang gaps.

    It has few parameters for its order, and a step of its fit costs the same whatever the shapes.

    Args:
        shapes: The number of phases of each state. A single number is the order instead, and a
            fit then searches for up to 16 states whose shapes add up to it. At most 64 states and
            256 phases are allowed.

    Attributes:
        log_rates: The logarithm of the rate of each state's phases.
        roots: Numbers whose squares are in proportion to the chance of each state to follow each.

    Examples:
        >>> model = ph.arrivals.ErlangHMM((1, 4))
        >>> model.order, model.n_parameters
        (5, 4)
    """

    shapes: tuple[int, ...] = eqx.field(static=True)
    _is_searched: bool = eqx.field(static=True)

    def __init__(self, shapes: Sequence[int] | int) -> None:
        self._is_searched = np.ndim(shapes) == 0
        listed = shapes if isinstance(shapes, Iterable) else [shapes]
        self.shapes = tuple(whole_number(shape, "Each shape") for shape in listed)
        if not 0 < len(self.shapes) <= MOST_STATES or sum(self.shapes) > MOST_PHASES:
            raise InputError(
                f"An ErlangHMM has from 1 to {MOST_STATES} states and at most {MOST_PHASES} "
                f"phases, not {len(self.shapes)} and {sum(self.shapes)}."
            )
        self._set_defaults(self._structure())

    def _structure(self) -> RouteStructure:
        return erlang_structure(self.shapes, self._is_searched)


@functools.cache
def _of_phases(kind: type[AbstractOfPhases], order: int) -> RouteStructure:
    return kind._kind_of_structure(kind.__name__, (1,) * order, functools.partial(_built, kind, {}))


@functools.lru_cache(maxsize=4096)
def erlang_structure(shapes: tuple[int, ...], is_searched: bool) -> RouteStructure:
    label = "ErlangHMM" if is_searched else f"ErlangHMM({', '.join(map(str, shapes))})"
    fields = {"shapes": shapes, "_is_searched": is_searched}
    return ErlangStatesStructure(label, shapes, functools.partial(_built, ErlangHMM, fields))


def has_open_shapes(model: object) -> bool:
    """Whether the model stands for all the ways to divide its order into Erlang states."""
    return isinstance(model, ErlangHMM) and model._is_searched


def _built(
    kind: type[AbstractRouted], fields: dict[str, object], log_rates: Tensor, roots: Tensor
) -> AbstractRouted:
    return assemble(kind, log_rates=on_device(log_rates), roots=on_device(roots), **fields)
