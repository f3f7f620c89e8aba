"""The operation count of the Letter's Section VI, against the processor time of each step."""

import time
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from rpstream.factors.projection import RandomProjection, Sketcher
from rpstream.noise.conditioning import RATE
from rpstream.studies.banks import Setup
from rpstream.studies.results import Result


def run(setup: Setup) -> Result:
    """For one second of data. Times do not depend on the values in Q and B, so those are random."""
    templates, rank, length = (581, 200, 16_384) if setup.full else (200, 100, 4096)
    dimension, rng = length // 8, np.random.default_rng(setup.seed)
    coefficients = rng.standard_normal((2 * templates, rank), np.float32)
    surrogates = rng.standard_normal((rank, length), np.float32)
    data = rng.standard_normal(length + RATE - 1, np.float32)
    projection = RandomProjection("gaussian", length, dimension, setup.seed)
    # All that can be done ahead is, down to keeping Ω's spectra whole.
    sketcher, projected = Sketcher(projection, RATE, kept_bytes=2**40), projection.project(surrogates)
    sketches = np.concatenate(list(sketcher.sketches(data)))
    correlations, windows = projected @ sketches, sliding_window_view(data, length).T.copy()
    size = fft.next_fast_len(len(data), real=True)
    spectra = fft.rfft(surrogates, size).conj()
    # The time of each step, and the Letter's count of its operations.
    steps = {
        "projection": (_seconds(lambda: list(sketcher.sketches(data))), dimension * RATE),
        "correlation in k": (_seconds(lambda: projected @ sketches), 2 * rank * dimension * RATE),
        "reconstruction": (_seconds(lambda: coefficients @ correlations), 2 * rank * templates * RATE),
        "correlation in Ns": (_seconds(lambda: surrogates @ windows), 2 * rank * length * RATE),
    }
    by_fft = _seconds(lambda: fft.irfft(spectra * fft.rfft(data, size)))

    result = Result(f"One second of data: {templates} templates, ℓ = {rank}, Ns = {length}, k = {dimension}")
    for name, (seconds, count) in steps.items():
        result.add(f"{name}: Mflop counted", count / 1e6)
        result.add(f"{name}: ms", 1000 * seconds)
    result.add("correlation in Ns by FFT: ms", 1000 * by_fft)
    projecting, in_k, mixing, in_full = np.array(list(steps.values()))
    total = projecting + in_k + mixing
    share, speed_up = projecting / total, (in_full + mixing) / total
    result.add("projection's share of the time", share[0], share[1], "insignificant")
    result.add("speed-up over correlation in Ns", speed_up[0], speed_up[1], "about 10")
    result.add("speed-up over correlation by FFT", (by_fft + mixing[0]) / total[0])
    (axes,) = result.panels(("ms", ""))
    times, counts = np.array(list(steps.values())).T
    axes.barh([*steps, "correlation in Ns by FFT"], 1000 * np.append(times, by_fft), log=True, label="measured")
    axes.plot(1000 * counts * times[-1] / counts[-1], list(steps), "ko", label="counted, at the speed of correlation")
    return result


def _seconds(step: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        began = time.process_time()
        step()
        times.append(time.process_time() - began)
    return min(times)
