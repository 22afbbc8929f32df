"""The best fit at each size, from an automatic fit."""

from __future__ import annotations

from collections.abc import Sequence

from phjax._checks import whole_number
from phjax._durations.remarks.summary import is_guarded
from phjax._engine.results.result import Result
from phjax._engine.results.table import Table, TableRow, omissions_of
from phjax._engine.results.text import remark_lines
from phjax._errors import InputError


class TradeOff(Table):
    """What each further phase buys: a `Table` of the best fit at each size, smallest first.

    Its column `behind` is each fit's criterion less the least: twice the log-likelihood that it
    lacks, allowing for its parameters. Under 2, the data cannot tell it from the best; over 10, it
    clearly can.

    For a trace of arrivals, the column `queue` is the worst factor between the fit's queue and the
    trace's, over loads from 0.2 to 0.8. Unless the gaps are independent, `behind` includes a
    charge for a factor above 1.2.

    Attributes:
        classical: The best classical family's `model`, `n_parameters`, `loglik` and `behind`, as a
            dict; None if none fits.

    Examples:
        >>> times = np.random.default_rng(0).gamma(4.0, size=500)
        >>> table = ph.auto_fit(times, max_order=8).trade_off
        >>> table.best().order, table.up_to(2).order, table.classical["model"]
        (4, 2, 'gamma')
    """

    def __init__(
        self,
        results: Sequence[Result],
        behind: Sequence[float],
        chosen: int,
        classical: TableRow | None,
        failures: dict[str, str],
        unfinished: Sequence[str],
        stopped: str | None,
        *,
        _queue: Sequence[float | None] = (),
    ) -> None:
        columns: list[TableRow] = [{"behind": gap} for gap in behind]
        for row, factor in zip(columns, _queue, strict=False):
            row["queue"] = factor
        super().__init__(results, columns, failures, unfinished, stopped)
        self._chosen, self.classical = chosen, classical

    def best(self, criterion: str | None = None) -> Result:
        """The fit that `auto_fit` chose; or, with a criterion, as for `Table`."""
        return self[self._chosen] if criterion is None else super().best(criterion)

    def up_to(self, order: int) -> Result:
        """The best of these fits that has at most so many phases.

        Args:
            order: The most phases.

        Returns:
            That fit; or the chosen one, if it is small enough.

        Raises:
            InputError: If it has none so small.
        """
        order = whole_number(order, "The order")
        if order >= self.best().order:
            return self.best()
        rows = enumerate(self.records())
        behind = {index: row["behind"] for index, row in rows if row["order"] <= order}
        if not behind:
            raise InputError(
                f"No fit here has order {order} or less: a guard of the tail, constraints or a "
                f"queue may take more. Try ph.fit with order={order}."
            )
        return self[min(behind, key=behind.__getitem__)]

    def _marked(self) -> list[TableRow]:
        """The rows to print, without the other criteria, which would distract from `behind`."""
        hidden = dict.fromkeys(("aic", "bic", "loss"))
        return [
            {"": "*" if index == self._chosen else ""} | record | hidden
            for index, record in enumerate(self.records())
        ]

    def _left_out(self) -> str:
        return "The search was cut short, and may have missed a better fit"

    def _footer(self) -> list[str]:
        lines = ["* The lowest order that the data cannot tell from the best."]
        if is_guarded(self.best()):
            lines.append("Each order counts one more phase than its model has, to guard the tail.")
        if self.records()[0].get("queue") is not None:
            lines.append("queue is the worst factor between the fit's queue and the trace's.")
        if self.classical is not None:
            gap = self.classical["behind"]
            side = "behind" if gap >= 0 else "ahead"
            lines.append(
                f"The best classical family is the {self.classical['model']}, with log-likelihood "
                f"{self.classical['loglik']:.3f}: {abs(gap):.1f} {side}."
            )
        return lines + remark_lines((), omissions_of(self))
