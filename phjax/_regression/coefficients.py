"""The table of a regression's coefficients."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from phjax._engine.results.estimate import check_level
from phjax._engine.results.table import TableRow, html_table, text_table
from phjax._text import for_terminal


class Coefficients(Mapping[str, float]):
    """Each coefficient by name, as a dict that prints as a table. `np.asarray` gives the values.

    A positive coefficient lengthens durations, as in R's `survreg` and lifelines' AFT models. It is
    the logarithm of the time ratio for one unit of its covariate. One named like "age: phase 2" is
    the change in the log-odds of starting in that phase rather than in the first; phases count
    from 0. There is no intercept: the baseline holds it.

    Attributes:
        stderr: Each one's standard error, by name; infinite where the data does not determine it.

    Examples:
        >>> fit = ph.regress([1.0, 3.0, 4.0, 8.0], {"treated": [0, 0, 1, 1]}, order=1)
        >>> (row,) = fit.coefficients.records()
        >>> row["name"], round(row["ratio"], 3), round(row["stderr"], 3)
        ('treated', 3.0, 1.0)
    """

    def __init__(
        self, names: Sequence[str], values: Sequence[float], errors: Sequence[float]
    ) -> None:
        self._values = dict(zip(names, map(float, values), strict=True))
        self.stderr = dict(zip(names, map(float, errors), strict=True))

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> Float[np.ndarray, " p"]:
        return np.array(list(self._values.values()), dtype)

    @np.errstate(over="ignore")
    def records(self, level: float = 0.95) -> list[TableRow]:
        """One plain dict for each coefficient, as `pandas.DataFrame` takes them.

        Args:
            level: The nominal coverage of the Wald intervals.

        Returns:
            Its `name`, `coef`, `stderr`, `lower` and `upper`; the test that it is zero, `z` and
            `p`; and `ratio`, `ratio_lower` and `ratio_upper`, which are exponentials of these.
        """
        check_level(level)
        reach = statistics.NormalDist().inv_cdf((1 + level) / 2)
        records = []
        for name, value in self.items():
            error = self.stderr[name]
            ends = {"lower": value - reach * error, "upper": value + reach * error}
            z = value / error if error else math.copysign(math.inf, value)
            records.append(
                {"name": name, "coef": value, "stderr": error, **ends, "z": z}
                | {"p": math.erfc(abs(z) / math.sqrt(2)), "ratio": float(np.exp(value))}
                | {f"ratio_{end}": float(np.exp(bound)) for end, bound in ends.items()}
            )
        return records

    def __repr__(self) -> str:
        return for_terminal("\n".join(text_table(self.records())))

    def _repr_html_(self) -> str:
        return html_table(self.records())
