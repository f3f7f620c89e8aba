"""Download an HDF5 file, trying again and going on from what has arrived, in this run or an earlier one."""

import fcntl
import logging
import time
from pathlib import Path
from typing import BinaryIO

import requests

from rpstream.errors import InputError
from rpstream.io.hdf import open_hdf

log = logging.getLogger(__name__)

PAUSES = (1.0, 2.0, 4.0, 8.0)
"""Seconds before each further try. A try that brings more of the file does not count."""

_PATIENCE = 60  # Seconds of silence that end a try.
_WORTH_RETRYING = {408, 429, 500, 502, 503, 504}


def download(url: str, path: Path) -> Path:
    part = path.with_name(f".{path.name}.part")
    try:
        if path.is_file():
            return path
        path.parent.mkdir(parents=True, exist_ok=True)
        with part.open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # Another command may be fetching the same file.
            if path.is_file():
                return path
            log.info("downloading %s", url)
            _until_whole(url, part, file)
            return part.replace(path)
    except OSError as error:
        raise InputError(f"{path.parent}: cannot write: {error.strerror}; set XDG_CACHE_HOME") from error


def _until_whole(url: str, part: Path, file: BinaryIO) -> None:
    failures, most = 0, part.stat().st_size
    while cause := _fetch_rest(url, part, file) or _fault(part):
        failures, most = (0, size) if (size := part.stat().st_size) > most else (failures, most)
        if failures == len(PAUSES):
            raise InputError(f"{url}: cannot download: {cause}; run the command again to go on")
        log.warning("%s: %s; trying again", url, cause)
        time.sleep(PAUSES[failures])
        failures += 1


def _fetch_rest(url: str, part: Path, file: BinaryIO) -> str | None:
    """The cause of a failure that may pass."""
    size = part.stat().st_size
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={size}-"} if size else {})
    try:
        with requests.get(url, headers=headers, stream=True, timeout=_PATIENCE) as response:
            status = response.status_code
            if status in _WORTH_RETRYING:
                return f"HTTP status {status}"
            if status == requests.codes.range_not_satisfiable:  # All is there, so if it is no good, begin again.
                if _fault(part):
                    file.truncate(0)
                return None
            if not response.ok:
                raise InputError(f"{url}: cannot download: HTTP status {status}")
            if not response.headers.get("Content-Range", "").startswith(f"bytes {size}-"):
                file.truncate(0)
            file.writelines(response.iter_content(2**16))
    except requests.RequestException:
        return "the connection failed or was cut"
    finally:
        file.flush()
    return None


def _fault(part: Path) -> str | None:
    """A server need not state a length, so only the file itself can show that it was cut."""
    try:
        with part.open("rb") as file, open_hdf(file):  # By its name, HDF5 would want the lock that is held.
            return None
    except InputError:
        return "what arrived is not a whole HDF5 file"
