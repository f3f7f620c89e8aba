from contextlib import ExitStack

import pytest
from support import CURVE, at, noise
from testbed.alerting import Alerting, moved_to
from testbed.simulated_network import PINNED, replayed

from rpstream.alerts import pictures
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected
from rpstream.times import gps_now


@pytest.fixture(scope="session")
def strain():
    """Of a detector, with a merger at second 18."""
    return lambda ifo: Injected(noise(24, ifo=ifo), [Chirp(at(18), 35, 35, 12, CURVE, 25)])


@pytest.fixture(scope="session")
def candidate(heavy, strain):
    messages = replayed(heavy, [strain("H1"), strain("L1")], PINNED)
    return next(message for message in messages if message["type"] == "candidate") | {"far": 1e-6}


@pytest.fixture
def alerting(tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "make_snr_plot", lambda entry: (entry.folder / "snr.png").write_bytes(b"a plot"))
    with ExitStack() as stack:
        yield Alerting(tmp_path, stack)


@pytest.fixture
def live(candidate):
    return moved_to(candidate, gps_now()) | {"id": "live"}
