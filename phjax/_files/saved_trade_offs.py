"""An automatic fit's table of sizes as a plain record, and back.

`table` and `classical` hold the figures, for any reader. `trade_off` holds the other sizes' fits.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phjax._checks import MAX_BUILT_ORDER, whole_number
from phjax._durations.automatic.trade_off import TradeOff
from phjax._engine.results.result import Result
from phjax._engine.results.table import TableRow
from phjax._errors import DAMAGE, InputError

_FIGURES = {
    **{"model": str, "order": int, "n_parameters": int},
    **dict.fromkeys(("loglik", "aic", "bic", "loss", "behind"), float),
}
_COLUMNS, _OF_ARRIVALS = _FIGURES | {"status": str}, _FIGURES | {"queue": float, "status": str}
_CLASSICAL = {"model": str, "n_parameters": int, "loglik": float, "behind": float}
# What a null stands for: an infinite figure, or one that a fit to a density does not have.
_FOR_NULL = {"behind": math.inf, "loglik": -math.inf, "loss": math.inf, "aic": None, "bic": None}
_FOR_NULL["queue"] = None
_MATRICES = ("T", "B", "D0", "D1")
# The sizes grow geometrically, so their matrices hold a few times the entries of the largest.
_MOST_SIZES, _MOST_ENTRIES = 64, 8 * MAX_BUILT_ORDER**2


def trade_off_record(
    table: TradeOff, record_of: Callable[[Result], dict[str, Any]]
) -> dict[str, Any]:
    """Returns the table's record. The chosen fit is left out, as the file holds it already."""
    if isinstance(table, SavedTradeOff):
        fits = table.packed_fits
    else:
        fits = [None if fit is table.best() else _packed(record_of(fit)) for fit in table]
    ending = {
        "failures": table.failures,
        "unfinished": table.unfinished,
        "stopped": table._stopped,
    }
    return {
        "table": table.records(),
        "classical": table.classical,
        "trade_off": {"fits": fits, **ending},
    }


class SavedTradeOff(TradeOff):
    """The table of a loaded automatic fit, whose figures are the file's own.

    Args:
        record: The saved fit. If it is damaged, this raises one of `DAMAGE`.
        chosen: The result that it holds.
        result_of: Builds the result of a record that holds a distribution.
    """

    def __init__(
        self, record: dict[str, Any], chosen: Result, result_of: Callable[[dict[str, Any]], Result]
    ) -> None:
        columns = _OF_ARRIVALS if "D0" in record else _COLUMNS
        self._rows = [_typed(row, columns) for row in record["table"]]
        orders = [whole_number(row["order"], "an order") for row in self._rows]
        if len(orders) > _MOST_SIZES or sum(order**2 for order in orders) > _MOST_ENTRIES:
            raise InputError("its table is too large")
        # A file need not hold the other sizes' fits.
        own = record.get("trade_off", {"fits": [None] * len(orders)})
        self.packed_fits = [fit for fit, _ in zip(own["fits"], orders, strict=True)]
        super().__init__(
            _SavedFits(self.packed_fits, orders, chosen, result_of),
            [row["behind"] for row in self._rows],
            orders.index(chosen.order),
            None if record["classical"] is None else _typed(record["classical"], _CLASSICAL),
            {name: str(reason) for name, reason in own.get("failures", {}).items()},
            list(map(str, own.get("unfinished", ()))),
            own.get("stopped"),
        )

    def records(self) -> list[TableRow]:
        return [dict(row) for row in self._rows]


class _SavedFits(Sequence[Result]):
    """The fit of each size, built only when it is asked for, since a large one takes a while."""

    def __init__(
        self,
        packed: list[dict[str, Any] | None],
        orders: list[int],
        chosen: Result,
        result_of: Callable[[dict[str, Any]], Result],
    ) -> None:
        self._packed, self._orders, self._result_of = packed, orders, result_of
        self._built = {orders.index(chosen.order): chosen}

    def __len__(self) -> int:
        return len(self._orders)

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if isinstance(place, range):
            return tuple(self[each] for each in place)
        if place not in self._built:
            self._built[place] = self._result_at(place)
        return self._built[place]

    def _result_at(self, place: int) -> Result:
        order, packed = self._orders[place], self._packed[place]
        if packed is not None:
            with contextlib.suppress(*DAMAGE):
                return self._result_of(_unpacked(packed, order))
        raise InputError(
            f"The saved file holds only the figures of the fit of order {order}, or a damaged copy "
            f"of it. To get that fit, call auto_fit again with max_order={order}."
        )


def _typed(row: TableRow, kinds: dict[str, type]) -> TableRow:
    """Returns the row with each figure as its type, and each null as what it stands for."""
    return {
        name: _FOR_NULL[name] if row[name] is None else kind(row[name])
        for name, kind in kinds.items()
    }


def _packed(record: dict[str, Any]) -> dict[str, Any]:
    """Returns the record with only its matrices' nonzero entries, which are few in a large fit."""
    packed = dict(record)
    for name in record.keys() & _MATRICES:
        matrix = np.array(record[name])
        entries = [[i, j, float(matrix[i, j])] for i, j in np.argwhere(matrix).tolist()]
        packed[name] = {"entries": entries}
    return packed


def _unpacked(record: dict[str, Any], order: int) -> dict[str, Any]:
    unpacked = dict(record)
    for name in record.keys() & _MATRICES:
        matrix = np.zeros((order, order))
        for row, column, value in record[name]["entries"]:
            matrix[int(row), int(column)] = value
        unpacked[name] = matrix.tolist()
    return unpacked
