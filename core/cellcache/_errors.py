"""The error and the warning that users are meant to see."""

import errno
from collections.abc import Iterable

# With these, trying again cannot help: a path, a right or a value is wrong.
_WRONG_SETTING = {
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.EINVAL),
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP),
}


class InputError(ValueError):
    """Bad input. The message names the cause, the place and, where there is one, the remedy."""


class PassingError(InputError):
    """The input may be right, and the fault may pass: a busy port, a full disk. Commands exit with 1, not 2."""


def os_refusal(what: str, error: OSError, remedy: str = "") -> InputError:
    """The error to raise when the operating system would not do `what`."""
    kind = InputError if error.errno in _WRONG_SETTING else PassingError
    return kind(f"{what}: {error.strerror or error}" + f"; {remedy}" * bool(remedy))


def shortened(name: str, width: int = 60) -> str:
    """Mostly its end is kept, as that is where URLs differ."""
    head = width // 4
    return name if len(name) <= width else f"{name[:head]}...{name[head + 3 - width :]}"


def quoted(names: Iterable[object], most: int = 8) -> str:
    """A short, safe listing of users' names for a message."""
    listed = list(names)
    shown = ", ".join(shortened(repr(name)) for name in listed[:most])
    return shown + (f" and {len(listed) - most} more" if len(listed) > most else "")


def counted(count: int, one: str, many: str = "") -> str:
    """As in `1 copy` and `1,200 copies`."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


class InputWarning(UserWarning):
    """Input was skipped, changed or read on an assumption."""
