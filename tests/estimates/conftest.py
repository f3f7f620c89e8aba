import numpy as np
import pytest
from testbed.whitened_signals import Source, observe, with_snr

from rpstream.bank.templates import Bank
from rpstream.estimates.sampler import estimate

IFOS = "H1", "L1", "V1"


@pytest.fixture(scope="session")
def spinning():
    """A source whose effective spin is 0.5."""
    return with_snr(Source(45, 30, 0.6, 0.35), IFOS, 20)


@pytest.fixture(scope="session")
def seen(spinning):
    """As a bank without spin finds it."""
    return observe(spinning, IFOS, Bank.of(31, 28).resolved(25), np.random.default_rng(2))


@pytest.fixture(scope="session")
def posterior(seen):
    return estimate(seen.candidate, seen.records, seen.factors)
