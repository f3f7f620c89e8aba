"""The results of finished jobs, kept so that an interrupted command resumes.

A result that is damaged, or was made by another release or from other inputs, is made again.
"""

import hashlib
import pickle
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import msgpack

from rpstream.io.atomic import atomic_path

VERSION = 2

_RELEASE = f"{VERSION} {version('rpstream')}".encode()


def fingerprint(*inputs: object) -> str:
    """Pickles are only hashed, and never read."""
    return hashlib.sha256(_RELEASE + pickle.dumps(inputs)).hexdigest()


class JobCache:
    """Each result is the frames of one wire message. Without a folder nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def get(self, key: str) -> list[bytes] | None:
        if self.folder:
            with suppress(OSError):
                contents = (self.folder / key).read_bytes()
                if hashlib.sha256(contents[32:]).digest() == contents[:32]:
                    return msgpack.unpackb(contents[32:])
        return None

    def put(self, key: str, frames: list) -> None:
        if self.folder:
            self.folder.mkdir(exist_ok=True)
            packed = msgpack.packb([bytes(frame) for frame in frames])
            with atomic_path(self.folder / key) as partial:
                partial.write_bytes(hashlib.sha256(packed).digest() + packed)


@contextmanager
def cache_beside(output: Path | None) -> Iterator[JobCache]:
    """They are removed once the block ends without error."""
    cache = JobCache(output and output.with_name(f".{output.name}.pieces"))
    yield cache
    if cache.folder:
        shutil.rmtree(cache.folder, ignore_errors=True)
