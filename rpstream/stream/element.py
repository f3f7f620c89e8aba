"""What elements are, and what passes between them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any, ClassVar

from rpstream.stream import wire


@dataclass(frozen=True, kw_only=True)
class Buffer:
    """A message inside the chain. Subclasses add fields that `wire` can encode."""

    kinds: ClassVar[dict[str, type["Buffer"]]] = {}

    ifo: str = ""
    start: int = 0  # GPS time, in samples
    epoch: int = 0  # of the factors
    route: int | None = None  # Where an element has several outputs, the one to take; otherwise all.

    def __init_subclass__(cls) -> None:
        Buffer.kinds[cls.__name__] = cls

    @property
    def stamp(self) -> dict[str, Any]:
        """The fields that a buffer made from this one inherits."""
        return {"ifo": self.ifo, "start": self.start, "epoch": self.epoch}

    def to_frames(self) -> list[Any]:
        return wire.encode({"kind": type(self).__name__, **vars(self)})

    @staticmethod
    def from_frames(frames: list[Any]) -> "Buffer":
        fields = wire.decode(frames)
        try:
            return Buffer.kinds[fields.pop("kind")](**fields)
        except (KeyError, TypeError) as error:
            raise wire.MalformedMessageError(f"not a known buffer: {error}") from error


@dataclass(frozen=True, kw_only=True)
class End(Buffer):
    """Nothing follows. Runners pass it on; elements see it as a call to `finish`."""


class Element:
    """Turns buffers into buffers. It may be pickled until `open` is called."""

    def open(self, aborted: Event) -> None:
        """Prepare, in the thread that will run the element. Long work should end once `aborted` is set."""

    def process(self, buffer: Buffer) -> Iterable[Buffer]:
        raise NotImplementedError

    def finish(self) -> Iterable[Buffer]:
        return ()


@dataclass(frozen=True, kw_only=True)
class Feedback(Buffer):
    """Goes back to the previous element of a `Stage`, which yields nothing for it."""


@dataclass
class Stage(Element):
    """Elements that share a thread. What passes between them is never encoded, so it may hold any object."""

    elements: Sequence[Element]

    def open(self, aborted: Event) -> None:
        for element in self.elements:
            element.open(aborted)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        return self._onwards(0, self.elements[0].process(buffer))

    def finish(self) -> Iterator[Buffer]:
        for place, element in enumerate(self.elements):
            yield from self._onwards(place, element.finish())

    def _onwards(self, place: int, results: Iterable[Buffer]) -> Iterator[Buffer]:
        for result in results:
            if isinstance(result, Feedback):
                yield from self.elements[place - 1].process(result)
            elif place + 1 < len(self.elements):
                yield from self._onwards(place + 1, self.elements[place + 1].process(result))
            else:
                yield result


class Source:
    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        """Yield buffers until there are no more, or until `finishing` is set."""
        raise NotImplementedError


def through(elements: Sequence[Element], buffers: Iterable[Buffer]) -> Iterator[Buffer]:
    """Pass buffers down a run of elements in this thread, with no sockets between them."""
    stage = Stage(elements)
    return (result for buffer in buffers for result in stage.process(buffer))
