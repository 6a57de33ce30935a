"""The error and the warning that users are meant to see."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause, the place and, where there is one, the remedy."""


def quoted(names: Iterable[object], most: int = 8) -> str:
    """A short, safe listing of users' names for a message."""
    listed = [repr(name) for name in names]
    shown = ", ".join(name if len(name) <= 60 else name[:57] + "..." for name in listed[:most])
    return shown + (f" and {len(listed) - most} more" if len(listed) > most else "")


class InputWarning(UserWarning):
    """Input was skipped, changed or read on an assumption."""
