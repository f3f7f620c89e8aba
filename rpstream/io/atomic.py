"""Write a file so that readers see all of it or none of it."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rpstream.errors import InputError


def require_writable(path: Path) -> None:
    """Refuse an output path at once, before the work that would fill it."""
    if path.is_dir():
        raise InputError(f"{path}: cannot write: it is a directory")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot write: there is no directory {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot write: {path.parent} is read-only")


def require_distinct(output: Path, inputs: Iterable[str | Path | None]) -> None:
    for given in filter(None, inputs):
        with suppress(OSError, ValueError):
            if output.samefile(given):
                raise InputError(f"{output}: cannot write: it is also an input")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, which replaces it if the block ends without error."""
    require_writable(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path}: cannot write: {cause}") from error
    finally:
        partial.unlink(missing_ok=True)
