import pytest
from support import CURVE, at, noise
from testbed.simulated_network import PINNED, replayed

from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected


@pytest.fixture(scope="session")
def strain():
    """Of a detector, with a merger at second 18."""
    return lambda ifo: Injected(noise(24, ifo=ifo), [Chirp(at(18), 35, 35, 12, CURVE, 25)])


@pytest.fixture(scope="session")
def candidate(heavy, strain):
    messages = replayed(heavy, [strain("H1"), strain("L1")], PINNED)
    return next(message for message in messages if message["type"] == "candidate") | {"far": 1e-6}
