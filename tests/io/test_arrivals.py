import sys

import pytest

from rpstream.io.frames.arrivals import Arrivals
from rpstream.io.frames.directory import FrameDirectory


def arrive(frames, folder, second):
    (folder / f"H-H1_llhoft-{1_400_000_000 + second}-1.gwf").touch()
    frames.arrivals.wait(0)
    frames.refresh()
    assert frames.waiting[-1].start == 1_400_000_000 + second


@pytest.mark.skipif(sys.platform != "linux", reason="inotify is Linux's")
def test_notices_are_relied_on_only_while_they_tell_of_every_frame(tmp_path):
    frames = FrameDirectory(tmp_path, "*.gwf", "H1")
    arrive(frames, tmp_path, 0)
    assert not frames.arrivals.is_reliable
    arrive(frames, tmp_path, 1)
    assert frames.arrivals.is_reliable

    frames.arrivals = Arrivals()  # It has no watch, and so hears as little as of another host's files.
    frames.arrivals.is_reliable = True
    arrive(frames, tmp_path, 2)
    assert not frames.arrivals.is_reliable
