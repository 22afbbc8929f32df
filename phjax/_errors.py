"""The exception by which phjax refuses its input, and those that a damaged record causes."""

from phjax._text import escaped

# The ways in which code that takes a saved record apart fails, if the record is not as expected.
DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


class InputError(ValueError):
    """phjax cannot work with what it was given. The message names the cause and the mend.

    Every deliberate refusal of a value has this class, while an argument of the wrong kind raises
    `TypeError`. Any other `ValueError` comes from your own
    code, or is a fault in phjax, and is never taken for a refusal.

    Examples:
        >>> try:
        ...     ph.fit([1.0, 2.0], order=0)
        ... except ph.InputError as error:
        ...     print(error)
        The order must be at least 1 and at most 256, not 0.
    """

    def __str__(self) -> str:
        # A message may quote a label from a file, and is printed to a terminal.
        return escaped(super().__str__())
