"""Candidate messages made without a search."""

import numpy as np

from rpstream.messages import identifier, timed


def candidate(time_ns, far=1e-4, ifos=("H1", "L1"), **fields):
    values = (8 * np.exp(1j - (np.arange(-62, 63) / 8) ** 2)).astype(np.complex64)
    sighting = {
        **timed(time_ns),
        **{"triggered": True, "template_id": 1, "coa_phase": 1.0, "sigmasq": 1e8, "chisq": 1.1},
        **{"reweighted_snr": 7.5, "ranking_snr": 7.5, "effective_distance": 1250.0, "channel": None},
        "snr_series": {"start_ns": time_ns - 62 * 10**9 // 1024, "rate": 1024, "values": values},
        "asd": {"first": 20, "values": np.full(940, 4e-24, np.float32)},
    }
    return {
        **{"type": "candidate", "id": identifier("".join(ifos), time_ns, 1), **timed(time_ns), "replaces": None},
        **{"template_id": 1, "mass1": 36.0, "mass2": 29.0, "spin1z": 0.1, "spin2z": -0.2, "f_lower": 25.0},
        **{"approximant": "IMRPhenomD", "lead": 0.0, "chirp_mass": 28.096, "template_duration": 0.5, "f_final": 500.0},
        **{"ifos": list(ifos), "observing": list(ifos), "single_detector": len(ifos) == 1, "bank": "bank", "flags": []},
        **{"snr": 12.0, "statistic": 10.0, "far": far, "far_is_limit": False, "far_is_extrapolated": False},
        **{"p_astro": {"BNS": 0.0, "NSBH": 0.05, "BBH": 0.7, "Terrestrial": 0.25}, "effective_distance": 1250.0},
        "detectors": {ifo: sighting | {"snr": 8.0 + number} for number, ifo in enumerate(ifos)},
        **fields,
    }
