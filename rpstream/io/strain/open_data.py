"""Find GWOSC's open strain files, and download them into a cache."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote, urlsplit

import requests
from gwosc import api, datasets, locate
from gwosc.utils import url_segment
from igwn_segments import segment, segmentlist
from tenacity import RetryError

from rpstream.errors import InputError
from rpstream.io.strain.download import download
from rpstream.io.text import one_line
from rpstream.times import NS_PER_SECOND

_DETECTORS = ("H1", "L1", "V1", "K1", "G1")


def fetch_open_data(what: str, ifos: Sequence[str], start_ns: int | None, stop_ns: int | None) -> list[Path]:
    """`what` is an event's name, or "time" for the span alone. No `ifos` means all that have data."""
    host = (os.environ.get("RPSTREAM_GWOSC_HOST") or api.DEFAULT_URL).rstrip("/")
    host = host if "://" in host else f"https://{host}"
    start = None if start_ns is None else start_ns // NS_PER_SECOND
    stop = None if stop_ns is None else -(-stop_ns // NS_PER_SECOND)
    try:
        if what.lower() != "time":
            found = _event_urls(host, what, ifos, start, stop)
        elif start is None or stop is None or start >= stop:
            raise InputError("--fetch time: give --start and a later --end")
        else:
            found = {ifo: _span_urls(host, ifo, start, stop) for ifo in ifos or _DETECTORS}
    except (requests.ConnectionError, requests.Timeout, RetryError) as error:
        raise InputError(f"--fetch {what}: {host} cannot be reached, or does not answer") from error
    except (requests.RequestException, KeyError, TypeError, ValueError) as error:
        raise InputError(f"--fetch {what}: {host} gave an unusable answer: {one_line(error)}") from error
    lacking = [ifo for ifo in ifos if not found[ifo]]
    if lacking or not any(found.values()):
        raise InputError(f"--fetch {what}: {host} has no {' or '.join(lacking) or 'open'} data for that time")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "rpstream" / "gwosc" / quote(urlsplit(host).netloc, safe="")
    return [download(url, folder / _file_name(url)) for urls in found.values() for url in urls]


def _event_urls(
    host: str, event: str, ifos: Sequence[str], start: int | None, stop: int | None
) -> dict[str, list[str]]:
    name = quote(event, safe="@")
    try:
        merger = datasets.event_gps(name, host=host)
    except requests.HTTPError as error:
        if error.response is None or error.response.status_code != requests.codes.not_found:
            raise
        raise InputError(f"--fetch {event}: {host} knows no such event; names are like GW150914") from error
    first, last = start or math.floor(merger), stop or math.floor(merger) + 1
    found = {}
    for ifo in ifos or sorted(datasets.event_detectors(name, host=host)):
        # An event has a short file and a long one of the same data.
        spans = {url: url_segment(_file_name(url)) for url in locate.get_event_urls(name, detector=ifo, host=host)}
        covering = [url for url, (begin, end) in spans.items() if begin <= first < last <= end]
        found[ifo] = sorted(covering, key=lambda url: spans[url][1] - spans[url][0])[:1]
        if not covering and (start or stop) and first < last:
            found[ifo] = _span_urls(host, ifo, first, last)
    return found


def _span_urls(host: str, ifo: str, start: int, stop: int) -> list[str]:
    try:
        return locate.get_urls(ifo, start, stop, host=host)
    except ValueError:  # No data set covers all of the span, which may cross from one run into the next.
        runs = datasets.find_datasets(detector=ifo, type="run", segment=(start, stop), host=host)
    urls, covered = [], segmentlist()
    for run in runs:
        # Releases overlap, so a file is taken only if it adds time.
        for url in locate.get_run_urls(run, ifo, start, stop, host=host):
            span = segmentlist([segment(*url_segment(_file_name(url)))]) & segmentlist([segment(start, stop)])
            if abs(span - covered):
                urls.append(url)
                covered |= span
    return urls


def _file_name(url: str) -> str:
    name = urlsplit(url).path.rpartition("/")[2]
    if not re.fullmatch(r"\w[\w.-]{0,200}", name):
        raise InputError(f"{url}: this is not the address of a strain file")
    return name
