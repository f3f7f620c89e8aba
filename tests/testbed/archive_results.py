"""The messages of an archive search over short stretches that lie years apart, made without searching."""

import numpy as np

from rpstream.messages.status import blank_status
from testbed.candidates import candidate

NS, YEAR = 10**9, 31_557_600
STARTS = np.linspace(1126259446, 1267000000, 33).astype(int).tolist()
LENGTH = 60


def sparse_search(candidates):
    rng = np.random.default_rng(0)
    for ifo in "H1", "L1":
        for start in STARTS:
            span = [start * NS, (start + LENGTH) * NS]
            sender = {"ifo": ifo, "factor_epoch": 0, "bank": "bank"}
            yield blank_status(sender, "searching", *span) | {"searched": [span], "range_mpc": rng.uniform(60, 130)}
            floats = ("coa_phase", "chisq", "reweighted_snr", "ranking_snr", "sigmasq")
            yield {
                **{"type": "triggers", **sender, "searched": [span], "time_ns": np.sort(rng.integers(*span, 100))},
                **{"template_id": np.zeros(100, np.int32), "flags": np.zeros(100, np.uint8)},
                **{name: rng.uniform(0.7, 1.4, 100).astype(np.float32) for name in floats},
                "snr": (5 + rng.exponential(0.3, 100)).astype(np.float32),
            }
    seconds = LENGTH * len(STARTS)
    loud = {"far_inclusive": 1e-8, "removed": True, "statistic": 280.0, "far_is_limit": True}
    loud |= {"flags": ["gate", "quality", "injection", "idq"], "mass1": 150.0, "mass2": 120.0, "template_id": 1234567}
    loud |= {"approximant": "IMRPhenomXPHM", "spin1x": 0.5, "spin1z": -0.5, "inclination": 1.0}
    yield candidate((STARTS[0] + 16) * NS, 1e-4 / YEAR, ("H1", "L1", "V1"), **loud)
    for far in np.cumsum(rng.exponential(1 / seconds, candidates - 1)).tolist():
        time_ns = int(rng.choice(STARTS)) * NS + int(rng.integers(LENGTH * NS))
        yield candidate(time_ns, far, statistic=-np.log(far), far_inclusive=far + 1e-6, removed=False)
    statistic = np.geomspace(1, 150, 300) - 2
    far = np.where(statistic < 25, np.exp(-statistic), 0)
    yield {
        **{"type": "background", "seconds": seconds, "slide_seconds": 1e4 * YEAR, "statistic": statistic.tolist()},
        **{"far": far.tolist(), "far_inclusive": (far + 1e-6 * np.exp(-statistic / 30)).tolist()},
    }
    for number, start in enumerate(STARTS):
        injection = {"type": "injection", "end_time": start + 30, "end_time_ns": 0, "mass1": 30, "mass2": 20}
        injection |= {"distance": 900.0, "optimal_snr": 4.0 + number, "searched": True}
        yield injection | {"found": number > 5, "recovered_snr": None, "far": None}
    fars = [1 / 3600, 1 / 86_400, 1 / (30 * 86_400), 1 / YEAR, 0.01 / YEAR]
    rows = [
        {"chirp_mass": masses, "far": far, "found": 9, "total": 11, "sensitive_distance": 1500.0}
        | {"volume_time": volume * 0.8**step, "volume_time_error": volume / 8}
        for masses, volume in [(None, 2e-4), ([4, 8], 2e-5), ([8, 16], 1e-4), ([16, 32], 4e-4), ([32, 64], 9e-4)]
        for step, far in enumerate(fars)
    ]
    total = {"type": "sensitivity", "found": 27, "missed": 6, "not_searched": 0, "sensitive_distance": 1500.0}
    yield total | {"far": fars[2], "seconds": seconds, "mass_frame": "source", "volume_time": rows}
