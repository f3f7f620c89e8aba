"""Strain that is made from another archive's."""

from rpstream.io.strain.archive import Archive
from rpstream.noise.spans import Span


class Derived:
    """It has that archive's detector, rate, channel and flags."""

    archive: Archive

    @property
    def ifo(self) -> str:
        return self.archive.ifo

    @property
    def sample_rate(self) -> int:
        return self.archive.sample_rate

    @property
    def channel(self) -> str | None:
        return getattr(self.archive, "channel", None)

    @property
    def flags(self) -> list[Span]:
        return getattr(self.archive, "flags", [])

    @property
    def not_observing(self) -> list[Span]:
        return getattr(self.archive, "not_observing", [])
