"""Tables of triggers that no strain was filtered for."""

import itertools

import numpy as np
from igwn_segments import segment, segmentlist

from rpstream.coincidence.slides import Stretch
from rpstream.ranking.triggers import NO_TRIGGERS, between, ordered
from testbed.harness import START

_START_NS = START * 10**9


def table(factors, ifo, first, last, planted=(), rate=5, variance=1):
    """Gaussian noise's triggers between two seconds. `planted` are more, each (seconds, row, SNR, phase)."""
    rng = np.random.default_rng([first, *ifo.encode()])
    count = rng.poisson(rate * (last - first))
    snrs = np.sqrt(4.5**2 + rng.exponential(2 * variance, count))
    noise = (
        rng.uniform(first, last, count),
        rng.integers(len(factors.bank), size=count),
        snrs,
        rng.uniform(-3, 3, count),
    )
    times, rows, snr, phase = np.column_stack([noise, *(one for one in planted if first <= one[0] < last)])
    given = {
        "time_ns": _START_NS + np.rint(times * 1e9).astype(np.int64),
        "template_id": rows,
        **dict.fromkeys(("snr", "reweighted_snr", "ranking_snr"), snr),
        "chisq": np.ones(len(snr)),
        "variance": np.full(len(snr), variance),
        "coa_phase": phase,
        "sigmasq": factors.sigmas[rows.astype(int)] ** 2,
    }
    return ordered({name: given.get(name, 0 * snr).astype(like.dtype) for name, like in NO_TRIGGERS.items()})


def messages(ifo, triggers, edges):
    """A chain's, for strides that end at these seconds."""
    edges_ns = [_START_NS + round(edge * 1e9) for edge in edges]
    for start_ns, stop_ns in itertools.pairwise(edges_ns):
        span = {"ifo": ifo, "start_ns": start_ns, "stop_ns": stop_ns}
        yield span | {"type": "triggers", "searched": [[start_ns, stop_ns]], **between(triggers, start_ns, stop_ns)}
        yield span | {"type": "status"}


def stream(factors, ifo, first, last, planted=(), rate=5, variance=1):
    return messages(ifo, table(factors, ifo, first, last, planted, rate, variance), range(first, last + 1))


class Archived:
    """An archive's detector without strain, so no seed has a partner."""

    def __init__(self, statistic, triggers, first, last):
        span = segment(_START_NS + first * 10**9, _START_NS + last * 10**9)
        self.stretch = Stretch(statistic.tested(triggers), segmentlist([span]))

    def was_searched(self, time_ns):
        return time_ns in self.stretch.searched

    def triggers_between(self, start_ns, stop_ns):
        return between(self.stretch.triggers, start_ns, stop_ns)

    def record_at(self, time_ns):
        return None

    def partners(self, trigger):
        return {}
