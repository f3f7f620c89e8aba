"""A way for elements to tell one upstream, which may be in another process, that they are ready for something."""

import multiprocessing
from contextlib import ExitStack


class Readiness:
    def __init__(self, reporters: int, stack: ExitStack) -> None:
        """It is open until `stack` closes."""
        self._reader, self._writer = map(stack.enter_context, multiprocessing.Pipe(duplex=False))
        self._reporters = reporters
        self._latest: dict[int, int] = {}

    def report(self, reporter: int, occasion: int) -> None:
        """Any thread may call it, as a pipe takes so short a message whole."""
        self._writer.send((reporter, occasion))

    def is_complete(self, occasion: int | None) -> bool:
        """Whether that is the last occasion that every reporter has named. The pipe fills unless this is called."""
        while self._reader.poll():
            reporter, self._latest[reporter] = self._reader.recv()
        return list(self._latest.values()) == [occasion] * self._reporters
