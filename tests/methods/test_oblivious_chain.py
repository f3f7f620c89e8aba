"""The oblivious projectors in the running chain, through its sockets."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from pycbc.waveform import get_fd_waveform
from support import CURVE, START, Results, at, event_time, factors_of, noise, random_bank, rpstream
from testbed.reference import chirp_like

from rpstream import RandomProjection, RpstreamError
from rpstream.elements.buffers import Correlations, FactorShard
from rpstream.factors.fitting import Usage, fit_factors
from rpstream.factors.projection import KINDS
from rpstream.factors.sketching import window_length
from rpstream.io.strain.injected import Injected
from rpstream.kernels.reconstruction import Mixing
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.whitening import WhiteningFilter
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Settings
from rpstream.stream.element import Element

BANK = random_bank(12, (14, 30), (14, 30), f_low=30)
DIMENSION, SNR, SECONDS = 512, 40, 48
TIMES = np.arange(20, SECONDS - 1, 3) + 0.25


@dataclass
class Tap(Element):
    """Keeps what reaches an element."""

    element: Element
    seen: list = field(default_factory=list)

    def process(self, buffer):
        self.seen.append(buffer)
        return self.element.process(buffer)


@dataclass
class Run:
    projection: RandomProjection
    results: Results
    seen: list

    def snr(self, row):
        """One template's series, and the GPS sample at which its first window ends."""
        (shard,) = (one for one in self.seen if isinstance(one, FactorShard))
        _, rows, coefficients = Mixing(**shard.mixing).of_template(list(shard.members["template_ids"]).index(row))
        strides = [one for one in self.seen if isinstance(one, Correlations)]
        return np.concatenate([coefficients @ one.series[rows] for one in strides]), strides[0].start

    def whitened(self):
        parts = self.results.of("whitened")
        return np.concatenate([part["samples"] for part in parts]), parts[0]["start_ns"] * 2048 // 10**9


@pytest.fixture(scope="module")
def factors():
    # At full rank Q loses nothing, so this is also projection without factorization.
    return factors_of(BANK, rank=2048)


def injected(times, seconds, snr=SNR):
    return Injected(noise(seconds), [chirp_like(BANK, 3, at(time), snr, CURVE) for time in times])


def nodes_for(factors, archive, kind, dimension=DIMENSION, **settings):
    settings = Settings.model_validate({"projector": {"kind": kind, "dimension": dimension}, **settings})
    return replay_nodes(settings, factors, archive, psd=CURVE)


@pytest.fixture(scope="module", params=KINDS)
def run(request, factors):
    nodes = nodes_for(factors, injected(TIMES, SECONDS), request.param, refresher={"drift_threshold": 1.0})
    tap = Tap(nodes[-2].element)
    nodes[-2] = replace(nodes[-2], element=tap)
    projection = RandomProjection(request.param, window_length(factors), DIMENSION)
    return Run(projection, Results(list(messages_of(nodes))), tap.seen)


def whitened_template(row, length):
    """From PyCBC, ending 1/8 s after its merger."""
    source = {name: column[row].item() for name, column in BANK.columns().items()}
    waveform = get_fd_waveform(delta_f=1 / 16, f_final=1024, **source)[0].numpy()[: 960 * 16]
    response = WhiteningFilter(Conditioning(2048, 30.0), CURVE).response(16, 960)
    return np.roll(np.fft.ifft(waveform * response, 16 * 2048), -256)[-length:]


def test_the_snr_is_the_explicit_matrix_product(run):
    length, (snr, first), (data, origin) = run.projection.length, run.snr(3), run.whitened()
    omega = run.projection.project(np.eye(length, dtype=np.float32)).astype(float)
    chosen = np.arange(0, len(snr), 53)
    sketches = sliding_window_view(data, length)[first - origin - length + 2 * chosen] @ omega
    expected = sketches @ (whitened_template(3, length) @ omega).conj()
    scale = np.vdot(expected, snr[chosen]) / np.vdot(expected, expected)
    # The chain's template is interpolated between nodes, which is the larger difference here.
    assert abs(np.angle(scale)) < 0.01 and np.std(snr[chosen] - scale * expected) < 0.03 * np.std(snr[chosen])


def test_the_correlations_are_the_explicit_matrix_product_to_rounding(factors, run):
    whitening = WhiteningFilter(Conditioning(2048, 30.0), CURVE)
    (shard,) = fit_factors(factors, whitening, Usage(1, projection=run.projection)).shards
    length, (data, origin) = run.projection.length, run.whitened()
    omega = run.projection.project(np.eye(length, dtype=np.float32)).astype(float)
    strides = [one for one in run.seen if isinstance(one, Correlations)]
    for stride in strides[1], strides[20]:
        windows = sliding_window_view(data, length)[stride.start - origin - length :][:2048:2]
        expected = shard.tiles.values @ (windows @ omega).T
        assert np.abs(stride.series - expected).max() < 1e-5 * np.abs(expected).max()


def test_noise_gives_unit_variance(run):
    for row in range(len(BANK)):
        snr, first = run.snr(row)
        seconds = (first - START * 2048) / 2048 + np.arange(len(snr)) / 1024
        quiet = snr[(seconds > 5) & (seconds < TIMES[0] - 2)]
        assert quiet.var() / 2 == pytest.approx(1, abs=0.04)


def test_loud_injections_are_events_with_the_snr_that_folding_leaves(run):
    events = run.results.events
    assert [event_time(event) for event in events] == pytest.approx(TIMES, abs=0.02)
    triggers = [run.results.trigger_near(3, at(time)) for time in TIMES]
    expected = SNR / np.sqrt(1 + run.projection.length / DIMENSION)
    # Noise moves the mean of the injections, and Ω moves the template's norm.
    error = np.hypot(len(TIMES) ** -0.5, expected / np.sqrt(2 * DIMENSION))
    measured, chisq = (np.mean([trigger[name] for trigger in triggers]) for name in ("snr", "chisq"))
    assert measured == pytest.approx(expected, abs=3 * error)
    assert chisq == pytest.approx(1, abs=0.2)


def test_lanes_strides_and_a_refresh_keep_the_event(heavy):
    assert len(heavy.groups) > 1
    archive = Injected(noise(44), [chirp_like(heavy.bank, 0, at(40.3), 60, CURVE)])
    refresher = {"drift_threshold": 1e-9, "warm_up": 12.0}
    settings = Settings.model_validate(
        {"projector": {"kind": "sparse", "dimension": 512}, "lanes": 2, "stride": 2.0, "refresher": refresher}
    )
    wrong = replace(CURVE, values=CURVE.values * (1 + (60 / CURVE.frequencies) ** 2))
    (event,) = Results(list(messages_of(replay_nodes(settings, heavy, archive, psd=wrong)))).events
    assert event["factor_epoch"] > 0 and event_time(event) == pytest.approx(40.3, abs=0.02)
    assert event["snr"] == pytest.approx(60 / np.sqrt(1 + window_length(heavy) / 512), abs=3)


def test_the_cost_is_stated_and_the_dimension_defaults_to_the_bound(factors, caplog):
    with caplog.at_level(logging.WARNING, "rpstream"):
        nodes_for(factors, noise(8), "gaussian", None)
    kept = (1 + window_length(factors) / 2725) ** -0.5
    assert f"into 2725 dimensions: signals keep {kept:.0%}" in caplog.text


def test_a_dimension_for_tiles_is_refused(factors):
    with pytest.raises(RpstreamError, match=r"--dimension.*tiles"):
        nodes_for(factors, noise(8), "tiles")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(("gaussian", "--dimension", 10**10), "GB (projected rows"), (("normal",), "--projector: it should be")],
)
def test_the_command_refuses_in_one_line(data, heavy_file, flags, cause):
    strain = data / "strain" / "H-H1_LOSC_4_V2-1126259446-32.hdf5"
    result = rpstream("replay", strain, "--factors", heavy_file, "--projector", *flags, check=False)
    assert result.returncode == 1 and cause in result.stderr and result.stderr.count("\n") == 1
