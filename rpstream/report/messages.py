"""The fields of stored messages that a report uses, checked as they are read."""

from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from rpstream.messages.words import shape_in_words
from rpstream.times import NS_PER_SECOND

Number = Annotated[float, Field(gt=-1e12, lt=1e12)]
Positive = Annotated[float, Field(gt=0, lt=1e12)]
NotNegative = Annotated[float, Field(ge=0, lt=1e30)]
Nanoseconds = Annotated[int, Field(ge=0, lt=2**62)]
Interval = tuple[Number, Number, Number]
Ifo = Annotated[str, Field(pattern=r"^\w{1,8}$")]


class Timed(BaseModel):
    end_time: int = Field(ge=0, lt=2**32)
    end_time_ns: int = Field(ge=0, lt=NS_PER_SECOND)

    @property
    def time(self) -> float:
        return self.end_time + self.end_time_ns / 1e9

    @property
    def time_ns(self) -> int:
        return self.end_time * NS_PER_SECOND + self.end_time_ns

    @property
    def gps(self) -> str:
        """Cut, not rounded, to agree with what the commands print."""
        return f"{self.end_time}.{self.end_time_ns:09d}"[:-5]


class SnrSeries(BaseModel):
    start_ns: Nanoseconds
    rate: float = Field(ge=1)
    values: list[tuple[Number | None, Number | None]]


class Sighting(Timed):
    snr: Number
    chisq: Number | None = None
    snr_series: SnrSeries | None = None


class Match(Timed):
    snr: Number
    template_id: int
    mass1: Positive
    mass2: Positive
    flags: list[str]
    approximant: str = ""
    spin1x: Number = 0
    spin1y: Number = 0
    spin2x: Number = 0
    spin2y: Number = 0
    inclination: Number = 0

    @property
    def shape(self) -> str:
        return shape_in_words(vars(self))


class Event(Match, Sighting):
    ifo: Ifo
    reweighted_snr: Number
    ranking_snr: Number | None = None  # The first release's events have none.

    @property
    def detectors(self) -> dict[str, Sighting]:
        return {self.ifo: self}


class Candidate(Match):
    ifos: list[Ifo]
    statistic: Number
    far: Number
    far_is_limit: bool
    far_is_extrapolated: bool = False
    far_inclusive: Number | None = None  # Only an archive search gives these two.
    removed: bool = False
    single_detector: bool
    detectors: dict[Ifo, Sighting]
    id: str = ""
    replaces: str | None = None
    spin1z: Number = 0
    spin2z: Number = 0
    p_astro: dict[str, Number] = {}  # The first release's candidates have none.

    @property
    def chirp_mass(self) -> float:
        return (self.mass1 * self.mass2) ** 0.6 / (self.mass1 + self.mass2) ** 0.2


class Estimate(BaseModel):
    """Each interval is its 5%, 50% and 95% points."""

    candidate: str
    chirp_mass: Interval
    mass_ratio: Interval
    chi_eff: Interval
    distance: Interval
    sky_area: Number
    HasNS: Number
    warnings: list[str]
    samples_file: str | None
    sky_map_file: str | None


class Injection(Timed):
    mass1: Number
    mass2: Number
    distance: Number | None
    optimal_snr: Number | None
    recovered_snr: Number | None
    found: bool
    searched: bool


class Background(BaseModel):
    seconds: NotNegative
    slide_seconds: NotNegative
    statistic: list[Number]
    far: list[NotNegative]
    far_inclusive: list[NotNegative]

    @model_validator(mode="after")
    def _is_even(self) -> Self:
        if not len(self.statistic) == len(self.far) == len(self.far_inclusive):
            raise ValueError("statistic, far and far_inclusive differ in length")
        return self


class VolumeTime(BaseModel):
    chirp_mass: tuple[Positive, Positive] | None
    far: Positive | None
    found: int
    total: int
    volume_time: NotNegative
    volume_time_error: NotNegative
    sensitive_distance: NotNegative


class Sensitivity(BaseModel):
    """Earlier releases gave only the distance."""

    sensitive_distance: Number | None
    far: Positive | None = None
    seconds: NotNegative = 0
    mass_frame: str = "detector"
    volume_time: list[VolumeTime] = []

    @property
    def measured(self) -> list[VolumeTime]:
        """The rows that a plot against false-alarm rate can show."""
        return [row for row in self.volume_time if row.far and row.volume_time]


class Status(BaseModel):
    ifo: Ifo
    factor_epoch: int
    start_ns: Nanoseconds
    stop_ns: Nanoseconds
    searched: list[tuple[Nanoseconds, Nanoseconds]]
    gaps: list[tuple[Nanoseconds, Nanoseconds, str]]
    gates: list[tuple[Nanoseconds, Nanoseconds]]
    range_mpc: float | None
    lag: float | None = None
    alarms: list[str]


class Spectrum(BaseModel):
    ifo: Ifo
    factor_epoch: int
    f_low: Positive
    f_high: Positive
    frequencies: list[Number]
    values: list[float | None]
