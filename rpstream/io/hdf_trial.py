"""Try a user's HDF5 file in a child process first.

The format has no checksum over its attributes and strings. One flipped bit there can crash the library, or send it
round a loop for ever, and neither can be caught.
"""

import faulthandler
import itertools
import os
import resource
import signal
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import h5py

from rpstream.errors import InputError

_CPU_SECONDS = 2  # for each group or dataset
_PATIENCE = 60  # Seconds. A slow disk is no sign of damage, so the file then passes.
_MOST_OBJECTS, _MOST_STRINGS = 10**4, 10**4


def require_harmless(*paths: Path, only_root: bool = False) -> None:
    """Refuse a file that the library does not survive. Any other fault is left for the real reader to report.

    A child costs more than a file does, so give many at once.
    """
    if (fate := _fatal_signal(paths, only_root)) is None:
        return
    if len(paths) == 1:
        cause = "never finishes reading it" if fate == signal.SIGPROF else "crashes on it"
        raise InputError(f"{paths[0]}: the HDF5 file is damaged: the library {cause}")
    for half in paths[: len(paths) // 2], paths[len(paths) // 2 :]:
        require_harmless(*half, only_root=only_root)


def _fatal_signal(paths: Sequence[Path], only_root: bool) -> int | None:
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()  # Other threads do no harm: it uses only h5py, which takes its lock across a fork.
        if not child:
            try:
                _prepare()
                for path in paths:
                    signal.alarm(_PATIENCE)
                    signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
                    with suppress(Exception):
                        _read_metadata(path, only_root)
            finally:
                os._exit(0)
        _, status = os.waitpid(child, 0)
    except OSError:
        return None
    return os.WTERMSIG(status) if os.WIFSIGNALED(status) and os.WTERMSIG(status) != signal.SIGALRM else None


def _prepare() -> None:
    """To die in silence."""
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    for timer in signal.SIGPROF, signal.SIGALRM:
        signal.signal(timer, signal.SIG_DFL)


def _read_metadata(path: Path, only_root: bool) -> None:
    with h5py.File(path, "r") as file:
        visited = itertools.count()

        def read(name: str) -> bool | None:
            signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
            with suppress(Exception):
                _read_object(file[name])
            return next(visited) > _MOST_OBJECTS or None  # Anything but None ends a visit.

        read("/")
        if only_root:
            any(map(read, file))
        else:
            file.visit(read)


def _read_object(item: h5py.HLObject) -> None:
    for name in item.attrs:
        with suppress(Exception):
            item.attrs[name]
    # Values of variable length lie in the same heaps as attributes.
    if isinstance(item, h5py.Dataset) and item.dtype.hasobject and item.ndim < 2:
        item[slice(_MOST_STRINGS) if item.ndim else ()]
