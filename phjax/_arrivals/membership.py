"""The mark by which data, models and losses say that they are about arrivals."""

from __future__ import annotations

from typing import ClassVar

from phjax._engine.family import AbstractFamily, BuiltInMember


class OfArrivals(BuiltInMember):
    """A base for every class that belongs to the family of arrival processes."""

    _advice_if_misplaced: ClassVar[str] = "A trace has its gaps, and an arrival process its gap()."

    @staticmethod
    def _family() -> AbstractFamily:
        # The family builds on these classes, so it cannot be imported before it is needed.
        from phjax._arrivals.family import ARRIVALS

        return ARRIVALS
