"""Remote lanes in this process, on links that still encode what they carry."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from threading import Event

from rpstream.pipeline.remote.assembly import with_relays
from rpstream.pipeline.remote.lane import RemoteLane
from rpstream.pipeline.replay import messages_of
from rpstream.pipeline.settings import Remote
from rpstream.stream.chain import Node
from rpstream.stream.element import Buffer


class NearbyLink:
    """Its lane asks to join after it has been listened to `absences` times, which is about once a stride.

    `watch` sees each buffer before the lane does.
    """

    def __init__(self, absences: int = 0, watch: Callable[["NearbyLink", Buffer], None] = lambda *_: None) -> None:
        self.lane, self.replies, self._watch = RemoteLane(Event()), [*[None] * absences, Buffer()], watch

    def send(self, buffer: Buffer) -> None:
        self._watch(self, buffer)
        self.replies += self.lane.reply(Buffer.from_frames(buffer.to_frames()))

    def receive(self, _: float) -> Buffer | None:
        return self.replies.pop(0) if self.replies else None

    def reconnect(self) -> None:
        self.replies.append(Buffer())


def messages_through(links: list[NearbyLink], nodes: list[Node]) -> list[dict]:
    with ExitStack() as stack:
        for link in links:
            stack.enter_context(closing(link.lane))
        remote = Remote(lanes=len(links), listen="unused", timeout=120, wait=0)
        return list(messages_of(with_relays(nodes, links, remote, stack)))
