"""Give the first lanes of an assembled chain, and their shares of the bank, to other hosts."""

import secrets
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

import numpy as np

from rpstream.elements.projector import Projector
from rpstream.elements.refresher import Refresher
from rpstream.errors import InputError
from rpstream.factors.fitting import FitPlan
from rpstream.factors.shard_fitter import ShardOrder
from rpstream.messages import LostLane
from rpstream.pipeline.flattening import flattened
from rpstream.pipeline.remote.protocol import LaneSetup, Order, lane_endpoint
from rpstream.pipeline.remote.relay import Relay
from rpstream.pipeline.settings import Remote, Settings
from rpstream.stream.chain import Node
from rpstream.stream.element import Stage
from rpstream.stream.link import Listener
from rpstream.stream.readiness import Readiness
from rpstream.stream.security import Security


def with_remote_lanes(nodes: list[Node], settings: Settings, stack: ExitStack) -> list[Node]:
    """Their relays listen until `stack` closes."""
    if (remote := settings.remote) is None:
        return nodes
    if settings.projector.kind != "tiles" or remote.lanes > settings.lanes:
        raise InputError("remote.lanes cannot exceed lanes, and needs the tiles projector")
    security = Security(settings.output.keys, settings.output.allow_insecure)
    links = [Listener(lane_endpoint(remote.listen, 1 + lane), security, stack) for lane in range(remote.lanes)]
    return with_relays(nodes, links, remote, stack)


def with_relays(nodes: list[Node], links: Sequence[Listener], remote: Remote, stack: ExitStack) -> list[Node]:
    source, front, projector, *rest = nodes
    assert isinstance(front.element, Stage) and isinstance(projector.element, Projector)
    refresher = next(one for one in front.element.elements if isinstance(one, Refresher))
    plan, readiness = FitPlan(refresher.factors, refresher.usage), Readiness(len(links), stack)
    orders = list(plan.orders(refresher.factors))
    shares = [orders[lane :: refresher.usage.lanes] for lane in range(len(links))]
    groups = np.array([number for share in shares for order in share for number in order.numbers], np.intp)
    refresher.usage = replace(refresher.usage, remote_lanes=len(links), remote_groups=groups)
    refresher.readiness, projector.element.serves_remote_lanes = readiness, True

    relays = []
    for lane, (link, share) in enumerate(zip(links, shares, strict=True), 1):
        correlator, reconstructor, *rest = rest
        setup = LaneSetup(
            share=secrets.token_hex(8),
            terms=flattened(plan.terms),
            correlator=_arguments(correlator.element),
            reconstructor=_arguments(reconstructor.element),
            timeout=remote.timeout,
        )
        sent = [Order(number=number, order=flattened(order)) for number, order in enumerate(share)]
        relay = Relay(_described(lane, share), [setup, *sent], link, readiness, remote.timeout, remote.wait)
        relays.append(Node(correlator.name, relay, reconstructor.feeds))
    return [source, front, projector, *relays, *rest]


def _arguments(element: Any) -> dict[str, Any]:
    return {one.name: getattr(element, one.name) for one in fields(element) if one.init}


def _described(lane: int, share: list[ShardOrder]) -> LostLane:
    masses = [order.templates.chirp_mass for order in share]
    ranges = [[float(one.min()), float(one.max())] for one in masses]
    return {"lane": lane, "templates": sum(map(len, masses)), "chirp_masses": ranges}
