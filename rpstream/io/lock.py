"""Keep a second process out of a directory."""

import fcntl
from contextlib import ExitStack
from pathlib import Path

from rpstream.errors import BusyError, InputError


def lock_directory(directory: Path, stack: ExitStack) -> None:
    """It is made if need be, and held until `stack` closes or the process dies."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        file = stack.enter_context((directory / "lock").open("a"))
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise BusyError(f"{directory}: another rpstream is using this directory") from None
    except OSError as error:
        raise InputError(f"{directory}: cannot write: {error.strerror}") from error
