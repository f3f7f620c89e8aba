"""A replay's trigger file, as the messages that each detector's chain sent."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np

from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.factors.tiling import TAIL
from rpstream.io.results.trigger_file import WHITENED_PIECE
from rpstream.io.results.trigger_reader import TriggerReader, trigger_reader
from rpstream.kernels.reconstruction import MARGIN, SNR_RATE
from rpstream.messages import NETWORK, DetectorMessage
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.triggers import NO_TRIGGERS
from rpstream.times import NS_PER_SECOND

_AHEAD_NS = round((TAIL + MARGIN / SNR_RATE) * NS_PER_SECOND)  # A stride's strain reaches so far past its mergers.


@contextmanager
def stored_streams(path: Path, factors: Factors) -> Iterator[dict[str, Iterator[DetectorMessage]]]:
    with trigger_reader(path) as reader:
        counts = dict.fromkeys(reader.ifos, 0)
        for message in reader.messages():
            if message["type"] == "background":
                raise InputError(
                    f"{path}: it has only a search's best triggers; run `rpstream search` again to rank them"
                )
            if message["type"] == "status" and message["ifo"] != NETWORK:
                counts[message["ifo"]] = counts.get(message["ifo"], 0) + message["triggers"]
                if message.get("bank", factors.fingerprint) != factors.fingerprint:
                    raise InputError(f"{path}: its triggers are those of another bank than --factors")
        if not reader.ifos:
            raise InputError(f"{path}: it holds no detector's triggers")
        for ifo in reader.ifos:
            if counts[ifo] != reader.count(f"{ifo}/snr"):
                raise InputError(
                    f"{path}: {ifo} has {reader.count(f'{ifo}/snr')} triggers, but its statuses tell of {counts[ifo]}"
                )
        yield {ifo: _stream(reader, ifo, len(factors.bank)) for ifo in reader.ifos}


def _stream(reader: TriggerReader, ifo: str, templates: int) -> Iterator[DetectorMessage]:
    names, first = [name for name in NO_TRIGGERS if reader.count(f"{ifo}/{name}") is not None], 0
    whitened = _Whitened(reader, ifo)
    for message in (one for one in reader.messages() if one.get("ifo") == ifo):
        if message["type"] == "psd":
            message |= {name: np.array(message[name], float) for name in ("frequencies", "values")}
            yield cast(DetectorMessage, message)
        elif message["type"] == "status":
            sender = {"ifo": ifo, "factor_epoch": message["factor_epoch"], "bank": message.get("bank", "")}
            for one in whitened.up_to(message["stop_ns"] + _AHEAD_NS):
                yield cast(DetectorMessage, {"type": "whitened", **sender, "rate": RATE, **one})
            rows = slice(first, first := first + message["triggers"])
            columns = {name: reader.rows(f"{ifo}/{name}", rows) for name in names}
            if not np.all((columns["template_id"] >= 0) & (columns["template_id"] < templates)):
                raise ValueError(f"{ifo}/template_id is not a row of the bank")
            reported = {name: message[name] for name in ("start_ns", "stop_ns", "searched")}
            yield cast(DetectorMessage, {"type": "triggers", **sender, **reported, "dropped": 0, **columns})
            yield cast(DetectorMessage, message)


class _Whitened:
    """One detector's strides, each after any history that came before it. Earlier releases kept no history."""

    def __init__(self, reader: TriggerReader, ifo: str) -> None:
        self._reader, self._ifo, self._pieces_sent, self._histories_sent = reader, ifo, 0, 0
        self._starts_ns, self._history_stops_ns, lengths = (
            reader.rows(name, slice(None)) if reader.count(name) else np.empty(0, np.int64)
            for name in (f"{ifo}/whitened/start_ns", f"{ifo}/history/stop_ns", f"{ifo}/history/length")
        )
        self._history_edges = np.append(0, np.cumsum(lengths))

    def up_to(self, stop_ns: int) -> Iterator[dict[str, Any]]:
        for number in range(self._histories_sent, last := int(np.searchsorted(self._history_stops_ns, stop_ns))):
            samples = self._reader.rows(
                f"{self._ifo}/history/samples", slice(*self._history_edges[number : number + 2])
            )
            start_ns = int(self._history_stops_ns[number]) - to_ns(len(samples))
            yield {"start_ns": start_ns, "history": True, "samples": samples}
        self._histories_sent = last
        first, self._pieces_sent = self._pieces_sent, int(np.searchsorted(self._starts_ns, stop_ns))
        if first < self._pieces_sent:
            rows = slice(first * WHITENED_PIECE, self._pieces_sent * WHITENED_PIECE)
            samples = self._reader.rows(f"{self._ifo}/whitened/samples", rows)
            yield {"start_ns": int(self._starts_ns[first]), "history": False, "samples": samples}
