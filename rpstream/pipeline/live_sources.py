"""Check a daemon's `[source]` table, and make the source that it names."""

import logging
import math
import re
from typing import Any

from rpstream.elements.buffers import DELAY
from rpstream.elements.sources.arrakis import ArrakisSource
from rpstream.elements.sources.frames import FrameSource
from rpstream.errors import InputError
from rpstream.factors.fitting import history_needed
from rpstream.factors.model import Factors
from rpstream.io.frames.quality import BitRule, IdqRule, Rule, usual_state_rule
from rpstream.noise.conditioning import RATE
from rpstream.pipeline.settings import Settings
from rpstream.stream.element import Source
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)


def checked_ifo(settings: Settings) -> str:
    source = settings.source
    needed = {"--frames": source.frames or source.arrakis, "--channel": source.channel, "--factors": settings.factors}
    if missing := [flag for flag, value in needed.items() if not value]:
        raise InputError(f"give {', '.join(missing)}, or a pipeline file with them")
    assert source.channel
    if not re.fullmatch(r"[A-Z]\d:\S+", source.channel):
        raise InputError(f"--channel {source.channel}: give the full name, such as H1:GDS-CALIB_STRAIN")
    if not source.channel.isprintable():
        raise InputError(f"--channel {source.channel!a}: the name holds a control character")
    if source.frames and source.arrakis:
        raise InputError("give source.frames or source.arrakis, not both")
    if source.frames and not source.frames.is_dir():
        if source.frames.exists():
            raise InputError(f"--frames {source.frames}: it is not a directory; `rpstream replay` searches files")
        log.warning("%s does not exist yet", source.frames)
    return source.channel[:2]


def live_source(settings: Settings, factors: Factors, resume_ns: int | None) -> Source:
    source, emitter = settings.source, settings.emitter
    assert source.channel
    vectors, idq = {"quality": source.quality, "injection": source.injection}, source.idq
    vetoes: dict[str, Rule] = {flag: BitRule(**vector.model_dump()) for flag, vector in vectors.items() if vector}
    if idq.channel and idq.ok_channel:
        vetoes["idq"] = IdqRule(((idq.channel, idq.ok_channel),), idq.threshold)
    elif idq.threshold:
        vetoes["idq"] = IdqRule.usual(source.channel[:2], idq.threshold)
    # Events that were still being clustered at the checkpoint must be found again.
    overlap = math.ceil(emitter.cluster_window + emitter.hold)
    history = history_needed(factors, settings.stride) / RATE
    shared: dict[str, Any] = {
        "channel": source.channel,
        "state": BitRule(**source.state.model_dump()) if source.state else usual_state_rule(source.channel[:2]),
        "vetoes": vetoes,
        "timeout": source.timeout,
        "max_lag": min(source.max_lag, 2.0**32),
        "look_back": round(max(history, settings.refresher.psd_duration)) + 4,
        "flush": math.ceil(DELAY / RATE + emitter.hold) + math.ceil(settings.stride) - 1,
        "resume": None if resume_ns is None else resume_ns // NS_PER_SECOND - overlap,
    }
    if source.frames:
        return FrameSource(directory=source.frames, pattern=source.pattern, patience=source.patience, **shared)
    assert source.arrakis
    return ArrakisSource(url=source.arrakis, **shared)
