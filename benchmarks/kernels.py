"""How near each C loop comes to this machine's limits: python benchmarks/kernels.py FACTORS.h5

The arithmetic limit is the float32 rate of a large BLAS product. An 8-bit multiply-add does four times as much an
instruction, so the screen's limit is taken as four times that. The memory limit is the rate of reading a large array.
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

from rpstream.factors.fitting import Usage, fit_factors
from rpstream.factors.model import Factors
from rpstream.io.banks.factor_file import read_factors
from rpstream.kernels.correlation import correlate
from rpstream.kernels.reconstruction import MARGIN, SNR_RATE, find_peaks
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.whitening import WhiteningFilter


def fastest(work: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def describe(factors: Factors) -> str:
    rng, square, large = np.random.default_rng(0), np.ones((1024, 1024), np.float32), np.ones(2**26, np.float32)
    flops = 2 * 1024**3 / fastest(lambda: square @ square)
    bandwidth = large.nbytes / fastest(lambda: large @ large)

    shards = fit_factors(factors, WhiteningFilter(Conditioning(RATE, factors.f_low), factors.psd), Usage(1.0)).shards
    lags = 1 + max(shard.tiles.block_lags.max() for shard in shards)
    noise = rng.normal(size=(lags + 3) * RATE // 2)
    windows = np.lib.stride_tricks.sliding_window_view(noise, 2 * RATE)[:: RATE // 2][::-1]
    spectra = (np.fft.rfft(windows)[:, :-1] / RATE).astype(np.complex64)
    slots = np.arange(lags, dtype=np.int32)
    correlating = fastest(lambda: [correlate(shard.tiles, spectra, slots, SNR_RATE) is None for shard in shards])
    rows, stored = sum(s.tiles.ranks.sum() for s in shards), sum(s.tiles.values.nbytes for s in shards)
    floor = stored / bandwidth + rows * 5 * 2048 * 11 / flops

    screening = refining = 0.0
    for shard in shards:
        series, gains = correlate(shard.tiles, spectra, slots, SNR_RATE), np.ones(len(shard.tiles.ranks), np.float32)
        inputs = shard.mixing, series[:, -2 * MARGIN :].copy(), series, gains
        screening += fastest(lambda inputs=inputs: find_peaks(*inputs, 9))  # Nothing passes this.
        refining += fastest(lambda inputs=inputs: find_peaks(*inputs, 4.5))
    operations = 8 * SNR_RATE // 2 * sum(int(shard.mixing.screen_ranks.sum()) for shard in shards)
    each = 1e6 / len(factors.bank)
    return (
        f"limits: {flops / 1e9:.0f} GFLOP/s, {bandwidth / 1e9:.0f} GB/s; µs a template: "
        f"correlate {correlating * each:.2f} ({floor / correlating:.0%} of the limit), "
        f"screen {screening * each:.2f} ({operations / (4 * flops) / screening:.0%}), "
        f"refine {(refining - screening) * each:.2f}"
    )


if __name__ == "__main__":
    print(describe(read_factors(Path(sys.argv[1]))))
