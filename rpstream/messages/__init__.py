"""Every message that a search publishes or prints, as a type. docs/messages.md explains each field."""

from typing import Literal, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from rpstream.times import NS_PER_SECOND

NETWORK = "network"
"""Stands where a detector's name would, in statuses and the names of files."""

State = Literal["searching", "warming", "down", "waiting", "stopped"]


class Envelope(TypedDict):
    """What the publisher adds to a message."""

    sequence: int
    run_id: str
    journal: str
    latest: NotRequired[dict[str, int]]


class Sender(TypedDict):
    ifo: str
    factor_epoch: int
    bank: str


class Timed(TypedDict):
    end_time: int
    end_time_ns: int


class Template(TypedDict):
    template_id: int
    mass1: float
    mass2: float
    spin1z: float
    spin2z: float
    f_lower: float
    approximant: str
    lead: float
    spin1x: NotRequired[float]
    spin1y: NotRequired[float]
    spin2x: NotRequired[float]
    spin2y: NotRequired[float]
    inclination: NotRequired[float]
    template_phase: NotRequired[float]
    polarization: NotRequired[float]
    f_ref: NotRequired[float]


class SnrSeries(TypedDict):
    start_ns: int
    rate: int
    values: NDArray[np.complex64]


class Reported(Sender):
    start_ns: int
    stop_ns: int
    searched: list[list[int]]


class TriggerColumns(TypedDict):
    time_ns: NDArray[np.int64]
    template_id: NDArray[np.int32]
    snr: NDArray[np.float32]
    coa_phase: NDArray[np.float32]
    chisq: NDArray[np.float32]
    reweighted_snr: NDArray[np.float32]
    ranking_snr: NDArray[np.float32]
    sigmasq: NDArray[np.float32]
    flags: NDArray[np.uint8]
    variance: NDArray[np.float32]
    cut: NDArray[np.float32]
    leakage: NDArray[np.float32]
    louder_leakage: NDArray[np.float32]
    glitch_snr: NDArray[np.float32]
    glitch_is_narrow: NDArray[np.uint8]
    burst_snr: NDArray[np.float32]


class Triggers(Reported, TriggerColumns):
    type: Literal["triggers"]
    dropped: int


class Event(Sender, Timed, Template):
    type: Literal["event"]
    id: str
    snr: float
    coa_phase: float
    chisq: float
    chisq_dof: int
    reweighted_snr: float
    ranking_snr: float
    sigmasq: float
    template_duration: float
    flags: list[str]
    snr_series: SnrSeries


class LostLane(TypedDict):
    lane: int
    templates: int
    chirp_masses: list[list[float]]


class Member(TypedDict):
    """A detector as its network sees it."""

    state: State
    lag: float | None
    behind: float | None
    range_mpc: NotRequired[float | None]
    gap: NotRequired[str | None]


class Status(Reported):
    type: Literal["status"]
    state: State
    gaps: list[tuple[int, int, str]]
    gates: list[list[int]]
    lag: float | None
    range_mpc: float | None
    drift: float
    refreshing: bool
    triggers: int
    triggers_dropped: int
    flooded: int
    flood_threshold: float | None
    blind: list[LostLane]
    blind_share: float
    frames_ignored: int
    alarms: list[str]
    messages_dropped: NotRequired[int]
    observing: NotRequired[list[str]]
    detectors: NotRequired[dict[str, Member]]
    background_seconds: NotRequired[dict[str, float]]


class Spectrum(Sender):
    type: Literal["psd"]
    frequencies: NDArray[np.float64]
    values: NDArray[np.float64]
    f_low: float
    f_high: float
    input_rate: int
    channel: str | None


class WhitenedStrain(Sender):
    type: Literal["whitened"]
    start_ns: int
    rate: int
    history: bool
    samples: NDArray[np.float32]


class Amplitudes(TypedDict):
    """An amplitude spectral density, at each whole hertz from `first` on."""

    first: int
    values: NDArray[np.float32]


class SourceProbabilities(TypedDict):
    BNS: float
    NSBH: float
    BBH: float
    Terrestrial: float


class Sighting(Timed):
    """A candidate as one detector saw it."""

    triggered: bool
    template_id: int
    snr: float
    coa_phase: float
    sigmasq: float
    chisq: float | None
    reweighted_snr: float | None
    ranking_snr: float | None
    snr_series: SnrSeries | None
    effective_distance: float | None
    channel: str | None
    asd: Amplitudes | None


class Candidate(Timed, Template):
    type: Literal["candidate"]
    id: str
    ifos: list[str]
    observing: list[str]
    snr: float
    statistic: float
    far: float
    far_is_limit: bool
    far_is_extrapolated: bool
    far_inclusive: NotRequired[float]
    removed: NotRequired[bool]
    injected: NotRequired[bool]
    replaces: str | None
    bank: str
    single_detector: bool
    p_astro: SourceProbabilities
    chirp_mass: float
    effective_distance: float
    template_duration: float
    f_final: float
    flags: list[str]
    detectors: dict[str, Sighting]
    origin: NotRequired[Literal["replay", "injection"]]


class Estimate(TypedDict):
    """The posterior of a candidate's source. Each list holds its 5%, 50% and 95% points."""

    type: Literal["estimate"]
    candidate: str
    chirp_mass: list[float]
    source_chirp_mass: list[float]
    mass_ratio: list[float]
    chi_eff: list[float]
    distance: list[float]
    sky_area: float
    HasNS: float
    HasRemnant: float
    HasMassGap: float
    snr: float
    effective_samples: float
    warnings: list[str]
    sky_map_file: str | None
    samples_file: str | None


class Background(TypedDict):
    """What an archive search judged its candidates by. The three lists are of one length."""

    type: Literal["background"]
    seconds: float
    slide_seconds: float
    statistic: list[float]
    far: list[float]
    far_inclusive: list[float]


class End(TypedDict):
    type: Literal["end"]
    reason: str


class Missed(TypedDict):
    """Made by a subscriber, and never sent."""

    type: Literal["missed"]
    topic: str
    count: int


class Injection(Timed):
    type: Literal["injection"]
    mass1: float
    mass2: float
    distance: float | None
    searched: bool
    found: bool
    optimal_snr: float | None
    recovered_snr: float | None
    far: float | None


class VolumeTime(TypedDict):
    chirp_mass: list[float] | None
    far: float | None
    found: int
    total: int
    volume_time: float
    volume_time_error: float
    sensitive_distance: float


class Sensitivity(TypedDict):
    type: Literal["sensitivity"]
    found: int
    missed: int
    not_searched: int
    sensitive_distance: float | None
    far: float | None
    seconds: float
    mass_frame: Literal["source", "detector"]
    volume_time: list[VolumeTime]


DetectorMessage = Triggers | Event | Status | Spectrum | WhitenedStrain
Message = DetectorMessage | Candidate | Estimate | Background | End | Missed | Injection | Sensitivity


def merger_ns(message: Timed) -> int:
    return message["end_time"] * NS_PER_SECOND + message["end_time_ns"]


def timed(time_ns: int) -> Timed:
    """
    >>> timed(1_500_000_000)
    {'end_time': 1, 'end_time_ns': 500000000}
    """
    return {"end_time": time_ns // NS_PER_SECOND, "end_time_ns": time_ns % NS_PER_SECOND}


def identifier(ifos: str, time_ns: int, template_id: int) -> str:
    return "{}-{end_time}.{end_time_ns:09d}-{}".format(ifos, template_id, **timed(time_ns))
