"""The chain against the direct filter."""

from dataclasses import dataclass, replace

import numpy as np

from rpstream.factors.model import Factors
from rpstream.io.strain.archive import Archive
from rpstream.io.strain.injected import Injected
from rpstream.noise.simulation import ColouredNoise
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Settings
from rpstream.ranking.triggers import Columns, joined
from testbed import reference

START, RATE = 1_400_000_000, 2048
SNR = 100  # So that the noise's share of a difference is small.


@dataclass(frozen=True)
class Accuracy:
    agreement: reference.Agreement
    mean_loss: float  # of templates drawn at random
    worst_loss: float  # of those and of the templates that the factors keep least of

    def __str__(self) -> str:
        peaks = self.agreement
        return (
            f"SNR loss: mean {self.mean_loss:.3%}, worst {self.worst_loss:.2%}; found {peaks.found} of {peaks.peaks} "
            f"noise peaks, {peaks.repeated} twice, rms difference {peaks.rms_difference:.3f}"
        )


def triggers_of(factors: Factors, archive: Archive, stride: float, threshold: float) -> Columns:
    settings = Settings.model_validate(
        {
            "stride": stride,
            "refresher": {"drift_threshold": 1.0, "normalize": False},
            "reconstructor": {"snr_threshold": threshold, "max_trigger_rate": 1e7},
            "whitener": {"gate_threshold": np.inf},
        }
    )
    messages = messages_of(replay_nodes(settings, factors, archive, psd=factors.psd))
    return joined(
        [{key: one[key] for key in ("time_ns", "template_id", "snr")} for one in messages if "time_ns" in one]
    )


def check(factors: Factors, templates: int, stride: float = 1.0, injections: int = 16) -> Accuracy:
    rng, bank = np.random.default_rng(0), factors.bank
    random_rows = rng.permutation(len(bank))[:templates].tolist()
    rows = list(dict.fromkeys(random_rows[: injections - 4] + reference.worst_rows(factors, 4)))
    wanted = np.array(random_rows + rows)
    factors = replace(factors, groups=[group for group in factors.groups if np.isin(group.template_ids, wanted).any()])
    longest = float(max(group.durations.max() for group in factors.groups))
    seconds = round(longest) + 5 * injections + 10

    noise = ColouredNoise(factors.psd, START * RATE, (START + seconds) * RATE, sample_rate=RATE)
    direct = reference.DirectFilter(noise, factors.psd, factors.f_low, longest)
    agreement = reference.compare_peaks(direct, bank, random_rows, triggers_of(factors, noise, stride, 4.5), 4.7)

    times = (START + round(longest) + 6) * 10**9 + 4_913_000_000 * np.arange(len(rows))
    chirps = {
        row: reference.chirp_like(bank, row, int(at), SNR, factors.psd) for row, at in zip(rows, times, strict=True)
    }
    loud = Injected(noise, list(chirps.values()))
    direct = reference.DirectFilter(loud, factors.psd, factors.f_low, longest)
    losses = reference.snr_losses(direct, bank, chirps, triggers_of(factors, loud, stride, SNR / 2))
    return Accuracy(agreement, float(losses[: injections - 4].mean()), float(losses.max()))
