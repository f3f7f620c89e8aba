"""Which of a daemon's messages a network must not use."""

import logging
import time
from collections.abc import Mapping
from typing import Any, cast

from rpstream.factors.model import Factors
from rpstream.messages import DetectorMessage
from rpstream.pipeline.network.validation import flaw
from rpstream.times import NS_PER_SECOND, gps_now

log = logging.getLogger(__name__)

_ALARM_LASTS = 60.0  # seconds after a malformed message


class Admission:
    def __init__(self, factors: Factors, silence: float, longest_jump: float) -> None:
        """A detector that has sent no triggers for `silence` seconds no longer speaks for the present."""
        self.alarms: dict[str, str] = {}
        self.malformed = 0
        self._flaws: dict[str, tuple[str, float]] = {}  # each detector's latest, and when
        self._factors, self._silence = factors, silence
        self._longest_ns = longest_jump * NS_PER_SECOND
        self._refused_runs: dict[str, str] = {}
        self._reached: dict[str, tuple[int, float]] = {}  # and when

    @property
    def flaws(self) -> dict[str, str]:
        """An alarm for each detector that has lately sent a malformed message."""
        return {
            ifo: f"{ifo} sends malformed messages, which are dropped: {cause}"
            for ifo, (cause, seen) in self._flaws.items()
            if time.monotonic() < seen + _ALARM_LASTS
        }

    def accepts(self, ifo: str, message: Mapping[str, Any]) -> bool:
        """Whether anything that came from a detector's endpoint is sound, and is admitted."""
        is_misdirected = message.get("ifo", ifo) != ifo  # That has an alarm of its own, whatever the message holds.
        return (is_misdirected or self._is_sound(ifo, message)) and self.admits(ifo, cast(DetectorMessage, message))

    def _is_sound(self, ifo: str, message: Mapping[str, Any]) -> bool:
        if cause := flaw(message):
            if ifo not in self.flaws:
                log.warning("a message from %s is dropped: %s", ifo, cause)
            self.malformed += 1
            self._flaws[ifo] = cause, time.monotonic()
        return not cause

    def admits(self, ifo: str, message: DetectorMessage) -> bool:
        run = cast(str, message.get("run_id", ""))
        if run and self._refused_runs.get(ifo) == run:
            return False
        if cause := self._mismatch(ifo, message):
            self._refused_runs[ifo] = run
        elif message["type"] == "triggers":
            cause = self._jump(ifo, message["stop_ns"])
            self.alarms.pop(ifo, None)
        if cause:
            self.alarms[ifo] = f"{ifo} is left out: {cause}"
        return not cause and (ifo not in self.alarms or message["type"] in ("psd", "whitened"))

    def _mismatch(self, ifo: str, message: DetectorMessage) -> str | None:
        bank = self._factors.bank
        if message["ifo"] != ifo:
            return f"its endpoint publishes {message['ifo']!s:.8}"
        # The first release sends no fingerprint.
        beyond = message["type"] == "triggers" and message["template_id"].max(initial=0) >= len(bank)
        unlike = message["type"] == "event" and (
            (row := message["template_id"]) >= len(bank) or bank.mass1[row] != message["mass1"]
        )
        other = message.get("bank", self._factors.fingerprint) != self._factors.fingerprint
        return "it searches another bank" if other or beyond or unlike else None

    def _jump(self, ifo: str, stop_ns: int) -> str | None:
        """One detector's wrong clock would make all the others late. The true time of day is always believed."""
        now, (own_ns, _) = time.monotonic(), self._reached.get(ifo, (0, 0))
        live = [
            time_ns for name, (time_ns, heard) in self._reached.items() if name != ifo and now - heard < self._silence
        ]
        ahead_ns = stop_ns - max(own_ns, *live) if live else 0
        if ahead_ns > self._longest_ns and abs(stop_ns - gps_now() * NS_PER_SECOND) > self._longest_ns:
            return "its data are dated far ahead of the other detectors'"
        self._reached[ifo] = max(own_ns, stop_ns), now
        return None
