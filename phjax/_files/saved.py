"""The saved-file format: versioned JSON."""

from __future__ import annotations

import json
import math
import os
from typing import Any, NoReturn, TypeAlias, cast

import numpy as np

from phjax._arrivals.process import MAP
from phjax._checks import MAX_BUILT_ORDER, require_x64
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.competing import CompetingPH
from phjax._durations.distributions.extended import ExtendedPH, base_of
from phjax._durations.distributions.phase_type import DPH, PH, matrix_kernel, single
from phjax._durations.kernels.competing import CompetingKernel
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.representations.saved import model_record
from phjax._engine.results.result import Result, model_label
from phjax._errors import InputError
from phjax._files.disk import PathLike, read_bytes, write_atomically
from phjax._files.saved_processes import process_from, process_model_record, process_record
from phjax._files.saved_regressions import regression_record
from phjax._files.saved_trade_offs import trade_off_record
from phjax._regression.result import Regression
from phjax._text import printable
from phjax.transforms import BY_NAME, AbstractTransform, Identity

# The distributions that a file can hold.
Saved: TypeAlias = PH | DPH | ExtendedPH

# A file has the lowest version that holds it. An older reader would take an extended
# or competing distribution, or a regression, for a plain one, so those have a later version.
# Arrival processes have the latest.
_PLAIN_VERSION, _EXTENDED_VERSION, FORMAT_VERSION = 1, 2, 3
_EXTENSION_KEYS = {"transform", "delay", "cured_share"}
_LATER_KEYS = _EXTENSION_KEYS | {"causes"}
_MAX_BYTES, _HEAD_BYTES = 128 << 20, 256
_FIGURES = ("loglik", "aic", "bic", "loss", "terms", "n_parameters", "n_observations", "violations")


def save(fit: Result | Regression | AbstractDistribution | MAP, path: PathLike) -> None:
    """Write a fit as JSON, atomically and in full precision.

    Args:
        fit: A result, a regression, one distribution, or one arrival process.
        path: The file. An old one stays whole unless the new one is.

    Raises:
        TypeError: If the distribution is of your own class.
        InputError: If the fit holds code, such as your own transform, a network, or a formula
            with a function that a saved one may not call.

    Examples:
        >>> ph.save(ph.PH([1.0], [[-2.0]]), "fit.json")
        >>> print(pathlib.Path("fit.json").read_text().strip())
        {"format_version": 1, "order": 1, "alpha": [1.0], "T": [[-2.0]], "loglik": null}
    """
    write_atomically(path, to_json(as_record(fit)))


def load(path: PathLike, *, group: str | None = None) -> Saved | MAP:
    """The distribution in a file written by `save` or by the command.

    Args:
        path: The file.
        group: For a file written by `phjax fit --by`, which fit.

    Returns:
        A `PH`, `DPH`, `CompetingPH`, `ExtendedPH` or `arrivals.MAP`.

    Raises:
        InputError: If the file is damaged, is of a later format, or holds a regression.

    Examples:
        >>> ph.save(ph.PH([1.0], [[-2.0]]), "fit.json")
        >>> float(ph.load("fit.json").mean())
        0.5
    """
    dist, record = load_record(path, group)
    if "regression" in record:
        raise InputError(
            f"{printable(path, 200)} holds a regression, which has a distribution for each row. "
            "Use ph.load_result(path).predict(covariates)."
        )
    return dist


def as_record(fit: Result | Regression | AbstractDistribution | MAP) -> dict[str, Any]:
    """Returns the fit as the plain dict that a saved file holds."""
    if isinstance(fit, Regression):
        own = regression_record(fit)
        return as_record(fit.baseline) | own | {"format_version": _EXTENDED_VERSION}

    # Every record starts with the distribution, so that `load` needs nothing else.
    dist = fit.dist if isinstance(fit, Result) else fit
    if isinstance(dist, MAP):
        record = {"format_version": FORMAT_VERSION} | process_record(dist)
        record_of_model = process_model_record
    else:
        record = _distribution_record(distribution_of(cast(Result | AbstractDistribution, fit)))
        record_of_model = model_record
    if not isinstance(fit, Result):
        return record | {"loglik": None}

    # A result adds its figures, and what is needed to continue or to bootstrap it.
    if fit.trade_off is not None:
        record |= trade_off_record(fit.trade_off, as_record)
    record |= {
        "model": model_label(fit.model),
        "status": str(fit.status),
        "converged": fit.converged,
    }
    record |= {name: getattr(fit, name) for name in (*_FIGURES, "notes", "warnings", "horizon")}
    return record | {
        "unit_weight": fit._unit_weight,
        "representation": record_of_model(fit.model),
        "objective": fit._recipe.as_record(),
    }


def _distribution_record(given: AbstractDistribution) -> dict[str, Any]:
    whole = single(given, "A saved fit")
    dist = matrix_kernel(base_of(whole), "A saved fit")
    alpha, matrix = np.asarray(dist.alpha), np.asarray(dist.matrix)
    # What cannot be loaded must not replace a good file. Building the distribution checks it.
    kind = DPH if dist.discrete else PH
    kind(alpha, matrix)
    _check_order(len(alpha))
    record: dict[str, Any] = {
        "format_version": _PLAIN_VERSION,
        "order": dist.order,
        "alpha": alpha.tolist(),
    }
    record |= {"B": matrix.tolist(), "step": dist.step} if dist.discrete else {"T": matrix.tolist()}
    if isinstance(dist, CompetingKernel):
        record |= {"causes": list(dist.causes), "shares": np.asarray(dist.shares).tolist()}
    if isinstance(whole, ExtendedPH):
        record |= _extension_record(whole)
    if record.keys() & _LATER_KEYS:
        record["format_version"] = _EXTENDED_VERSION
        # This too is called only for its checks.
        _distribution_from(record)
    return record


def to_json(record: object) -> str:
    """Returns the record as one line of strict JSON, with null for numbers that are not finite."""
    try:
        return json.dumps(record, allow_nan=False) + "\n"
    except ValueError:
        return json.dumps(_finite(record), allow_nan=False) + "\n"


def is_saved_fit(path: str) -> bool:
    """Whether there is such a file, and it claims to hold a fit rather than data."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        return head.lstrip().startswith(b"{") and b'"format_version"' in head + file.read(
            _MAX_BYTES
        )


def load_record(path: PathLike, group: str | None) -> tuple[Saved | MAP, dict[str, Any]]:
    """Returns the distribution in a saved file, and the record that it came from."""
    require_x64()
    content = read_bytes(path, _MAX_BYTES)
    try:
        # Counting the punctuation bounds the memory that parsing would take.
        if content.count(b",") + content.count(b"[") + content.count(b"{") > 2 * MAX_BUILT_ORDER**2:
            raise InputError("it holds too many values.")
        record = _one_fit(json.loads(content, parse_constant=_refuse_constant), group)
        return held_in(record), record
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        reason = f"it is damaged, or not JSON ({printable(error)}). Save the fit again."
    except (ValueError, OverflowError) as error:
        reason = str(error)
    raise InputError(f"Cannot load {printable(path, 200)}: {reason}")


def _refuse_constant(name: str) -> NoReturn:
    """Refuses NaN and Infinity, which Python reads though they are not JSON."""
    raise InputError(f"it holds {name}, where a finite number belongs.")


def _one_fit(record: object, group: str | None) -> dict[str, Any]:
    """Checks the format's version, and returns the record of the only fit or of this group's."""
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(record, dict) or type(version) is not int or version < 1:
        raise InputError("it has no valid format_version, so it is not a saved fit.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"it has format version {printable(version)}, newer than the {FORMAT_VERSION} that "
            "this phjax reads. Upgrade phjax."
        )
    if "results" not in record and group is None:
        return record
    fits = record["results"] if isinstance(record.get("results"), dict) else {}
    if group not in fits:
        names = ", ".join(map(printable, list(fits)[:20])) or "none"
        raise InputError(f"its groups are: {names}. Pick one of them, with --group.")
    return _one_fit(fits[group], None)


def _extension_record(dist: ExtendedPH) -> dict[str, Any]:
    transform = dist.transform
    if not isinstance(transform, (Identity, *BY_NAME.values())):
        raise InputError(
            "A transform of your own is code, which a saved fit cannot hold. Pickle the result, "
            "or save a PH that is fitted to it."
        )
    numbers = {
        key: float(getattr(transform, key)) for key in ("scale", "shape") if hasattr(transform, key)
    }
    return {
        "transform": None
        if isinstance(transform, Identity)
        else {"name": transform.name, **numbers},
        "delay": float(dist.delay),
        "cured_share": float(dist.cured_share),
    }


def held_in(record: dict[str, Any]) -> Saved | MAP:
    """Returns the distribution or the arrival process that a record holds."""
    is_process = record["format_version"] > _EXTENDED_VERSION and "D0" in record
    return process_from(record) if is_process else _distribution_from(record)


def _distribution_from(record: dict[str, Any]) -> Saved:
    """Returns the distribution that a record holds, with any causes and extensions."""
    base = _base(record)
    if record["format_version"] == _PLAIN_VERSION or not record.keys() & _LATER_KEYS:
        return base
    if isinstance(base, DPH):
        raise InputError("a discrete distribution has no causes, transform, delay or cure.")
    if "causes" in record:
        causes, rows = record["causes"], record.get("shares")
        if not (
            isinstance(causes, list)
            and isinstance(rows, list)
            and set(map(type, causes)) <= {str, int}
        ):
            raise InputError("its causes or their shares are damaged.")
        shares: Any = [_numbers(row, "each row of shares") for row in rows]
        base = CompetingPH(base.alpha, base.T, shares, causes)
    if not record.keys() & _EXTENSION_KEYS:
        return base
    delay, share = (_number(record, key) for key in ("delay", "cured_share"))
    return ExtendedPH(base, _transform(record.get("transform", "missing")), delay, share)


def _transform(record: object) -> AbstractTransform | None:
    if record is None:
        return None
    if not isinstance(record, dict) or str(record.get("name")) not in BY_NAME:
        raise InputError("its transform is missing or unknown.")
    kind = BY_NAME[record["name"]]
    return kind(*(_number(record, key) for key in ("scale", "shape") if hasattr(kind, key)))


def _number(record: dict[str, Any], key: str) -> float:
    return float(_numbers([record.get(key)], key)[0])


def _base(record: dict[str, Any]) -> PH | DPH:
    """Returns the record's plain PH, whose matrix is T, or its DPH, whose matrix is B."""
    if ("T" in record) == ("B" in record):
        raise InputError("it must hold one matrix, T or B.")
    name = "T" if "T" in record else "B"
    alpha, rows = _numbers(record.get("alpha"), "alpha"), record[name]
    if not isinstance(rows, list):
        raise InputError(f"{name} must be a list of rows.")
    _check_order(len(rows))
    matrix: Any = [_numbers(row, f"each row of {name}") for row in rows]
    if name == "T":
        return PH(alpha, matrix)
    return DPH(alpha, matrix, _number(record, "step"))


def _numbers(values: object, name: str) -> np.ndarray:
    if not isinstance(values, list) or not set(map(type, values)) <= {int, float}:
        raise InputError(f"{name} is missing, or holds something other than numbers.")
    _check_order(len(values))
    return np.array(values, float)


def _check_order(order: int) -> None:
    if order > MAX_BUILT_ORDER:
        raise InputError(f"its order, {order:,}, is above the limit of {MAX_BUILT_ORDER:,}.")


def _finite(value: object) -> object:
    """Returns the value with None for each float in it that is not finite, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
