"""Whether two matrices make a Markovian arrival process."""

from __future__ import annotations

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import refuse, reject
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import Scalar, Tensor, as_floats, namespace, on_device, stop_gradient
from phjax._numerics.stationary import recurrent_states

# A row's sum may be this share of its rate away from zero, and still be taken for rounding error.
_SLACK = 1e-9


def checked_matrices(
    D0: ArrayLike, D1: ArrayLike
) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch n n"]]:
    """The two as JAX arrays of one shape, once they are checked to make a process.

    Bad concrete numbers raise an `InputError`. Bad traced ones make both matrices NaN.
    """
    try:
        silent, arriving = as_floats(D0), as_floats(D1)
    except (TypeError, ValueError) as error:
        raise InputError("D0 and D1 must be square matrices of numbers.") from error
    order = silent.shape[-1] if silent.ndim else 0
    if not order or not silent.shape[-2:] == arriving.shape[-2:] == (order, order):
        raise InputError(
            f"D0 and D1 must be square matrices of one size, but have the shapes {silent.shape} "
            f"and {arriving.shape}."
        )
    xp, batch = (
        namespace(silent, arriving),
        stacks.common_shape(silent.shape[:-2], arriving.shape[:-2]),
    )
    if batch:
        members = (stacks.flattened(each, 2, batch) for each in (silent, arriving))
        validity = xp.asarray(stacks.map_members(_validity, batch, *members))[..., None, None]
    else:
        validity = _validity(silent, arriving)
    return on_device(silent * validity), on_device(arriving * validity)


def _validity(D0: Tensor, D1: Tensor) -> Scalar:
    """1 for one valid process. For any other, it raises an error or, if traced, gives NaN."""
    xp, is_diagonal = namespace(D0, D1), np.eye(len(D0), dtype=bool)
    D0, D1 = map(xp.asarray, stop_gradient((D0, D1)))
    validity = reject(~xp.isfinite(D0), D0, "D0", "every entry must be finite.")
    validity *= reject(~xp.isfinite(D1), D1, "D1", "every entry must be finite.")
    validity *= reject(is_diagonal & (D0 >= 0), D0, "D0", "the diagonal must be negative.")
    validity *= reject(~is_diagonal & (D0 < 0), D0, "D0", "off-diagonal rates cannot be negative.")
    validity *= reject(D1 < 0, D1, "D1", "rates of arrivals cannot be negative.")

    sums = (D0 + D1).sum(1)
    is_off = abs(sums) > _SLACK * -D0.diagonal()
    validity *= refuse(
        is_off,
        lambda: (
            f"Row {is_off.argmax()} of D0 + D1 sums to {sums[is_off.argmax()]:.6g}, and must sum "
            "to 0. If the rates were rounded, take each row's sum off the diagonal of D0."
        ),
    )
    recurrent = recurrent_states(D0 + D1)
    validity *= refuse(
        ~recurrent.any(),
        "The phases fall into groups that never lead to each other, so the process has no single "
        "long run. Add moves between the groups, or make a process of each.",
    )
    return validity * refuse(
        ~(recurrent & (D1.sum(1) > 0)).any(),
        "The arrivals stop for good: D1 is zero in all the phases that the process keeps visiting.",
    )
