"""A subscriber that goes on where it stopped, or each restart would read the search's whole journal again."""

import json
from contextlib import suppress
from pathlib import Path

from rpstream.errors import InputError
from rpstream.io.atomic import atomic_path
from rpstream.io.text import read_text
from rpstream.stream.subscriber import Subscriber

BOOKMARK, VERSION = "bookmark.json", 1


class BookmarkedSubscriber(Subscriber):
    """The bookmark only saves time. If it is lost, damaged or of another journal, everything is read again."""

    def __init__(self, endpoint: str, outbox: Path, follow: bool, keys: Path | None, allow_insecure: bool) -> None:
        topics = "candidate", "estimate", "status"
        super().__init__(endpoint, topics, follow=follow, keys=keys, allow_insecure=allow_insecure)
        self._path = outbox / BOOKMARK
        with suppress(InputError, ValueError, TypeError, KeyError, ArithmeticError, RecursionError):
            stored = json.loads(read_text(self._path))
            numbers = {topic: int(stored["numbers"][topic]) for topic in self._delivered}
            if stored["version"] == VERSION and min(numbers.values()) >= 0:
                self._journal = str(stored["journal"])
                self._delivered.update(numbers)
        self._saved = self._bookmark()

    def save_bookmark(self) -> None:
        """Call it when all that was received is dealt with. An estimate may await its candidate until all have come."""
        if not self._ready and self._delivered == self._latest and (bookmark := self._bookmark()) != self._saved:
            self._saved = bookmark
            with suppress(InputError), atomic_path(self._path) as partial:
                partial.write_text(bookmark)

    def _bookmark(self) -> str:
        return json.dumps({"version": VERSION, "journal": self._journal, "numbers": self._delivered})
