"""An automatic fit's table of sizes as a plain record, and back.

`table` and `classical` hold the figures, for any reader. `trade_off` holds the other sizes' fits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from phjax._checks import MAX_BUILT_ORDER, whole_number
from phjax._errors import DAMAGE, InputError
from phjax._results.result import Result
from phjax._results.table import Record, stop_reason_of
from phjax._results.trade_off import TradeOff

_COLUMNS = {
    **{"model": str, "order": int, "n_parameters": int},
    **dict.fromkeys(("loglik", "aic", "bic", "loss", "behind"), float),
    "status": str,
}
_CLASSICAL = {"model": str, "n_parameters": int, "loglik": float, "behind": float}


def trade_off_record(table: TradeOff, record_of: Callable[[Result], Record]) -> Record:
    if isinstance(table, SavedTradeOff):
        fits = table.packed_fits
    else:
        fits = [None if fit is table.best() else _packed(record_of(fit)) for fit in table]
    ending = {
        "failures": table.failures,
        "unfinished": table.unfinished,
        "stopped": stop_reason_of(table),
    }
    return {
        "table": table.records(),
        "classical": table.classical,
        "trade_off": {"fits": fits, **ending},
    }


class SavedTradeOff(TradeOff):
    """The table of a loaded automatic fit. Another size's fit is built only when it is asked for.

    Args:
        record: The saved fit. If it is damaged, this raises one of `DAMAGE`.
        chosen: The result that it holds.
        result_of: Builds the result of a record that holds a distribution.
    """

    def __init__(
        self, record: Record, chosen: Result, result_of: Callable[[Record], Result]
    ) -> None:
        rows = [_typed(row, _COLUMNS) for row in record["table"]]
        if not all(math.isfinite(row["behind"]) and row["order"] > 0 for row in rows):
            raise InputError("its table is damaged")
        classical = record["classical"]
        if classical is not None:
            classical = {name: kind(classical[name]) for name, kind in _CLASSICAL.items()}
        # Release 1.1.0 saved only the figures.
        own = record.get("trade_off", {"fits": [None] * len(rows)})
        super().__init__(
            [chosen],
            [0.0],
            [row["order"] for row in rows].index(chosen.order),
            classical,
            {name: str(reason) for name, reason in own.get("failures", {}).items()},
            list(map(str, own.get("unfinished", ()))),
            own.get("stopped"),
        )
        self.packed_fits = [fit for fit, _ in zip(own["fits"], rows, strict=True)]
        self._rows, self._result_of, self._built = rows, result_of, {self._chosen: chosen}

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Result]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Result:
        if (index := range(len(self))[index]) not in self._built:
            self._built[index] = self._result_at(index)
        return self._built[index]

    def records(self) -> list[Record]:
        return [dict(row) for row in self._rows]

    def _result_at(self, index: int) -> Result:
        order, reason = self._rows[index]["order"], "holds only the figures of"
        if self.packed_fits[index] is not None:
            try:
                return self._result_of(_unpacked(self.packed_fits[index]))
            except DAMAGE:
                reason = "has damaged"
        raise InputError(
            f"The saved file {reason} the fit of order {order}. To get that fit, call auto_fit "
            f"again with max_order={order}."
        )


def _typed(row: Record, kinds: dict[str, type]) -> Record:
    """Only a figure may be missing, as a density's fit has no AIC."""
    return {
        name: None if kind is float and row[name] is None else kind(row[name])
        for name, kind in kinds.items()
    }


def _packed(record: Record) -> Record:
    """Nearly all of a large fit's matrix is zero, so only its other entries are listed."""
    name = "T" if "T" in record else "B"
    matrix = np.array(record[name])
    entries = [[i, j, float(matrix[i, j])] for i, j in np.argwhere(matrix).tolist()]
    return record | {name: {"entries": entries}}


def _unpacked(record: Record) -> Record:
    name, order = "T" if "T" in record else "B", len(record["alpha"])
    matrix = np.zeros((whole_number(order, "an order", most=MAX_BUILT_ORDER),) * 2)
    for row, column, value in record[name]["entries"]:
        matrix[int(row), int(column)] = value
    return record | {name: matrix.tolist()}
