"""One detector's recent whitened strain, and the filter that whitened it, kept from the messages of its chain."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from rpstream.messages import Spectrum, WhitenedStrain
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.psd import Psd
from rpstream.noise.spans import from_ns
from rpstream.noise.whitening import WhiteningFilter


class WhitenedRecord:
    """Times are samples at 2048 Hz since the GPS epoch. `whitening` is None until a PSD has come."""

    def __init__(self) -> None:
        self.whitening: WhiteningFilter | None = None
        self.channel: str | None = None
        self._pieces: deque[tuple[int, NDArray[np.float32]]] = deque()

    @property
    def start(self) -> int | None:
        """The oldest sample, or None if there is none."""
        return self._pieces[0][0] if self._pieces else None

    @property
    def stop(self) -> int | None:
        """Just after the newest sample, or None if there is none."""
        return self._pieces[-1][0] + len(self._pieces[-1][1]) if self._pieces else None

    def take_psd(self, message: Spectrum) -> None:
        conditioning = Conditioning(message["input_rate"], message["f_low"])
        self.whitening = WhiteningFilter(conditioning, Psd(message["frequencies"], message["values"]))
        self.channel = message.get("channel")  # A daemon of the first release names none.

    def take_whitened(self, message: WhitenedStrain) -> None:
        """A message that starts among the samples held, as a history does, replaces them from there on."""
        self.take_samples(from_ns(message["start_ns"]), message["samples"])

    def take_samples(self, start: int, samples: NDArray[np.float32]) -> None:
        while self._pieces and self._pieces[-1][0] >= start:
            self._pieces.pop()
        if self._pieces:
            first, piece = self._pieces.pop()
            self._pieces.append((first, piece[: start - first]))
        self._pieces.append((start, np.array(samples, np.float32)))

    def forget_before(self, sample: int) -> None:
        """Drop the messages that end before this sample."""
        while self._pieces and self._pieces[0][0] + len(self._pieces[0][1]) < sample:
            self._pieces.popleft()

    def samples(self, start: int, stop: int) -> NDArray[np.float32]:
        """Zero where there are no data."""
        samples = np.zeros(stop - start, np.float32)
        for first, piece in self._pieces:
            low, high = max(start, first), min(stop, first + len(piece))
            if low < high:
                samples[low - start : high - start] = piece[low - first : high - first]
        return samples

    def snapshot(self) -> "WhitenedRecord":
        """A record that later messages leave as it is. The samples are shared, not copied."""
        copy = WhitenedRecord()
        copy.whitening, copy.channel, copy._pieces = self.whitening, self.channel, self._pieces.copy()
        return copy
