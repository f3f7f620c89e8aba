"""What a relay and its remote lane send each other, besides the buffers of the search."""

from dataclasses import dataclass
from typing import Any

from rpstream.errors import InputError
from rpstream.stream.element import Buffer


@dataclass(frozen=True, kw_only=True)
class LaneSetup(Buffer):
    """Begins an offer to join. The `Order`s follow, then any factors in use, and then `Loaded`."""

    share: str  # a name that is the same in every offer of these orders
    terms: dict[str, Any]  # a flattened FitTerms
    correlator: dict[str, Any]
    reconstructor: dict[str, Any]
    timeout: float  # seconds of silence after which the lane counts as lost


@dataclass(frozen=True, kw_only=True)
class Order(Buffer):
    number: int  # of the lane's shard
    order: dict[str, Any]  # a flattened ShardOrder


@dataclass(frozen=True, kw_only=True)
class Loaded(Buffer):
    """Ends an offer, and comes back once the lane can search."""

    token: str


@dataclass(frozen=True, kw_only=True)
class Fitting(Buffer):
    """The lane is alive, but must finish a fit before it can reply."""


@dataclass(frozen=True, kw_only=True)
class Prepared(Buffer):
    """The lane has fitted its share for the `UpcomingFactors` that have the same start."""


def lane_endpoint(listen: str, number: int) -> str:
    """Remote lanes count from 1, and take consecutive ports."""
    host, _, port = listen.rpartition(":")
    if not (host.startswith("tcp://") and port.isascii() and port.isdigit()):
        raise InputError(f"{listen!r} cannot carry lanes; write tcp://HOST:PORT")
    return f"{host}:{int(port) + number - 1}"
