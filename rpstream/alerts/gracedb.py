"""The few things that are asked of GraceDB, through its own client."""

import math
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import requests
from requests.utils import get_netrc_auth
from urllib3.exceptions import NewConnectionError

from rpstream.alerts import conventions
from rpstream.errors import InputError
from rpstream.io.text import one_line
from rpstream.pipeline.settings import Alerts


class Attachment(NamedTuple):
    """A file of an event. It is left out if the event has one of that name, unless it `supersedes` others' versions."""

    name: str
    comment: str
    tag: str
    supersedes: bool = False


class Created(NamedTuple):
    graceid: str
    warnings: list[str]
    is_read: bool  # The server stores a file that it cannot read, too.


def require_client() -> None:
    if not (find_spec("ligo") and find_spec("ligo.gracedb")):
        raise InputError("a GraceDB server needs the gracedb extra: pip install '.[gracedb]' in the checkout")


class GraceDb:
    def __init__(self, settings: Alerts) -> None:
        from ligo.gracedb.rest import GraceDb as Client

        assert settings.server  # The client's default is the production server.
        self._settings = settings
        # The client would repeat a POST that may have been stored, and has no timeout.
        self._client = Client(settings.server, retries=0, force_noauth=settings.server.startswith("http://"))
        send = self._client.send
        self._client.send = lambda request, **options: send(request, **options | {"timeout": settings.timeout})
        # A request that names no credentials looks for a .netrc file, and for that the client empties and refills
        # `sys.modules`. An import in another thread, such as one for a picture, would then fail.
        credentials = self._client.auth or get_netrc_auth(settings.server) or _anonymous
        self._client.request = partial(self._client.request, auth=credentials)

    def require_names(self) -> None:
        for name, known in ("group", "groups"), ("pipeline", "pipelines"), ("search", "searches"):
            if (value := getattr(self._settings, name)) not in (names := getattr(self._client, known)):
                raise InputError(f"{self._settings.server} has no {name} {value}; it has {', '.join(map(str, names))}")

    def create(self, candidate: Mapping[str, Any], coinc: Path, is_offline: bool) -> Created:
        settings = self._settings
        reply = self._client.create_event(
            settings.group,
            settings.pipeline,
            coinc.name,
            search=conventions.search_of(candidate, settings),
            labels=conventions.labels_of(candidate),
            offline=is_offline,
            filecontents=coinc.read_bytes(),
        ).json()
        warnings = [str(warning) for warning in reply.get("warnings") or ()]
        return Created(reply["graceid"], warnings, reply.get("gpstime") is not None)

    def find(self, uploaded: Mapping[str, Any]) -> str | None:
        """The id of an earlier copy. A query leaves out test and mock events unless it names their group or search."""
        settings, second = self._settings, uploaded["end_time"]
        time, is_same = second + uploaded["end_time_ns"] / 1e9, partial(math.isclose, rel_tol=1e-4)
        query = f"group: {settings.group} pipeline: {settings.pipeline} gpstime: {second - 1} .. {second + 2}"
        if settings.search == conventions.MOCK_SEARCH:
            query += f" search: {settings.search}"
        for event in self._client.events(query):
            snr = event.get("extra_attributes", {}).get("CoincInspiral", {}).get("snr") or 0
            is_then = abs(float(event["gpstime"]) - time) < 1e-5
            if is_then and is_same(event["far"] or 0, uploaded["far"]) and is_same(snr, uploaded["snr"]):
                return event["graceid"]
        return None

    def has_file(self, graceid: str, attachment: Attachment, contents: bytes) -> bool:
        """The server lists each version of a file as NAME,NUMBER, and the last as NAME too."""
        versions = [name for name in self._client.files(graceid).json() if name.partition(",")[0] == attachment.name]
        if attachment.supersedes:
            return any(self._client.files(graceid, version).read() == contents for version in versions)
        return bool(versions)

    def attach(self, graceid: str, attachment: Attachment, contents: bytes) -> None:
        self._client.write_log(graceid, attachment.comment, attachment.name, contents, tag_name=[attachment.tag])

    def label(self, graceid: str, label: str) -> None:
        if label not in [one["name"] for one in self._client.labels(graceid).json()["labels"]]:
            self._client.write_label(graceid, label)


def _anonymous(request: requests.PreparedRequest) -> requests.PreparedRequest:
    return request


def status_of(error: Exception) -> int | None:
    """That of the server's answer, if there was one."""
    response = getattr(error, "response", None)
    return None if response is None else response.status_code


def may_still_arrive(error: Exception) -> bool:
    """Whether the server may yet store what was sent. A gateway's error says nothing of the server behind it."""
    if isinstance(error, requests.ConnectTimeout) or not isinstance(error, OSError):
        return False
    never_connected = error.args and isinstance(getattr(error.args[0], "reason", None), NewConnectionError)
    return not never_connected and status_of(error) in (None, 408, 502, 504)


def explain(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"HTTP status {response.status_code}: {' '.join(response.text.split())[:200]}"
    if isinstance(error, requests.Timeout | requests.ConnectionError):
        return "it does not answer" if may_still_arrive(error) else "it cannot be reached"
    return one_line(error)
