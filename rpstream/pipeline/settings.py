"""The keys of a pipeline file. docs/pipeline.md explains each."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from rpstream.model import default_model

_MERGER_RATES = default_model().population.rates

STRIDES = (0.25, 0.5, 1, 2, 4, 8)


def _usable_path(path: Path) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    return path.expanduser()


FilePath = Annotated[Path, Field(strict=False), AfterValidator(_usable_path)]
Channel = Annotated[str, Field(pattern=r"^[A-Z][0-9]:\S+$")]
Mask = Annotated[int, Field(ge=0, lt=2**32)]
Process = Annotated[str, Field(pattern=r"^[\w-]+$")]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Vector(Table):
    channel: Channel
    required: Mask = 0
    forbidden: Mask = 0


class Idq(Table):
    channel: Channel | None = None
    ok_channel: Channel | None = None
    threshold: float = Field(default=1e-3, ge=0, le=1)

    @model_validator(mode="after")
    def _names_both(self) -> Self:
        if bool(self.channel) != bool(self.ok_channel):
            raise ValueError("give both channel and ok_channel, or neither")
        return self


class Source(Table):
    frames: FilePath | None = None
    arrakis: str | None = None
    channel: str | None = None
    pattern: str = "*.gwf"
    timeout: float = Field(default=10, gt=0)
    patience: float = Field(default=2, ge=0)
    max_lag: float = Field(default=120, gt=0)
    state: Vector | None = None
    quality: Vector | None = None
    injection: Vector | None = None
    idq: Idq = Idq()


class Whitener(Table):
    gate_threshold: float = Field(default=50, ge=8)


class Refresher(Table):
    psd: str | None = None
    psd_duration: float = Field(default=128, ge=16, le=2048)
    warm_up: float = Field(default=32, ge=12)
    drift_threshold: float = Field(default=0.01, gt=0)
    normalize: bool = True
    interval: float = Field(default=32, ge=0)
    range_limits: Annotated[tuple[float, float], Field(strict=False)] = (0.1, 1e5)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.warm_up > self.psd_duration:
            raise ValueError("warm_up cannot exceed psd_duration")
        if not 0 <= self.range_limits[0] < self.range_limits[1]:
            raise ValueError("range_limits must be [least, most]")
        return self


class Projector(Table):
    kind: Literal["tiles", "gaussian", "rademacher", "sparse"] = "tiles"
    dimension: int | None = Field(default=None, ge=1, le=2**40)
    seed: int = Field(default=0, ge=0, lt=2**32)


class Reconstructor(Table):
    snr_threshold: float = Field(default=4.5, ge=2, le=1000)
    highest_snr_threshold: float | None = Field(default=None, ge=2, le=1000)
    max_trigger_rate: float = Field(default=200_000, ge=4, le=1e7)
    flood_budget: float = Field(default=25_000, ge=0)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.highest_snr_threshold is not None and self.highest_snr_threshold < self.snr_threshold:
            raise ValueError("highest_snr_threshold cannot be below snr_threshold")
        return self


class Emitter(Table):
    event_threshold: float = Field(default=6.5, ge=2)
    cluster_window: float = Field(default=1.0, ge=0.0625, le=4)
    hold: float = Field(default=0.0625, ge=0, le=4)


class Output(Table):
    publish: str | None = None
    wait_for_subscribers: int = Field(default=0, ge=0)
    keys: FilePath | None = None
    allow_insecure: bool = False
    directory: FilePath | None = None
    roll: int = Field(default=64, ge=1, le=86400)
    metrics: str | None = None
    late: float = Field(default=5, gt=0)
    hung_after: float = Field(default=30, ge=1)
    recent: float = Field(default=600, ge=0, le=86400)
    keep_days: float | None = Field(default=None, gt=0)
    keep_gb: float | None = Field(default=None, gt=0)


class Placement(Table):
    """The process that each element is a thread of. Each lane has its own copy of any but `main`."""

    source: Process = "main"
    whitener: Process = "main"
    projector: Process = "main"
    correlator: Process = "main"
    reconstructor: Process = "main"
    emitter: Process = "main"


class Remote(Table):
    lanes: int = Field(ge=1)
    listen: str
    timeout: float = Field(default=5, gt=0)
    wait: float = Field(default=30, ge=0, le=1e6)


class Settings(Table):
    version: Literal[1] = 1
    factors: FilePath | None = None
    early_warning: Annotated[tuple[FilePath, ...], Field(strict=False)] = ()
    model: FilePath | None = None
    stride: float = 1.0
    lanes: int = Field(default=1, ge=1, le=64)
    source: Source = Source()
    whitener: Whitener = Whitener()
    refresher: Refresher = Refresher()
    projector: Projector = Projector()
    reconstructor: Reconstructor = Reconstructor()
    emitter: Emitter = Emitter()
    output: Output = Output()
    placement: Placement = Placement()
    remote: Remote | None = None

    @model_validator(mode="before")
    @classmethod
    def _holds_briefly(cls, keys: Any) -> Any:
        """The shortest stride is chosen for its delay, of which the usual hold would be a sixth."""
        if isinstance(keys, dict) and keys.get("stride") == STRIDES[0] and isinstance(keys.get("emitter", {}), dict):
            return keys | {"emitter": {"hold": 1 / 128} | keys.get("emitter", {})}
        return keys

    @field_validator("stride")
    @classmethod
    def _is_supported(cls, stride: float) -> Any:
        if stride not in STRIDES:
            raise ValueError(f"it must be one of {', '.join(map(str, STRIDES))} seconds")
        return stride


class Member(Settings):
    """A detector of a network. Live, the network starts its daemon, unless it is to `subscribe` to one."""

    subscribe: str | None = None


class MergerRates(Table):
    """Per Gpc³ and year, at redshift 0. Those that are given replace the model's in p_astro."""

    BNS: float = Field(default=_MERGER_RATES["BNS"], gt=0, le=1e12)
    NSBH: float = Field(default=_MERGER_RATES["NSBH"], gt=0, le=1e12)
    BBH: float = Field(default=_MERGER_RATES["BBH"], gt=0, le=1e12)

    @property
    def given(self) -> dict[str, float]:
        return self.model_dump(exclude_unset=True)


class Estimates(Table):
    """A candidate that is above both limits gets none. An archive search gives them to its best `max_candidates`."""

    enabled: bool = True
    max_terrestrial: float = Field(default=0.99, ge=0, le=1)
    max_far: float = Field(default=1 / 3600, ge=0, le=1)
    max_candidates: int = Field(default=50, ge=0)
    timeout: float = Field(default=60, gt=0, le=3600)


class Coincidence(Table):
    max_far: float = Field(default=1e-3, gt=0, le=1)
    loud_snr: float = Field(default=8, ge=5)
    patience: float = Field(default=5, gt=0, le=60)
    late_limit: float = Field(default=300, ge=0, le=3600)
    background: FilePath | None = None
    merger_rates: MergerRates = MergerRates()
    estimates: Estimates = Estimates()


class Alerts(Table):
    server: str | None = None
    pipeline: str | None = Field(default=None, pattern=r"^[\w-]{1,64}$")
    group: str = "Test"
    search: str = "AllSky"
    max_far: float = Field(default=1 / 3600, gt=0, le=1)
    trials_factor: float = Field(default=1, ge=1, le=1e6)
    omit_ifos: str = Field(default="K1", pattern=r"^([A-Z][0-9](,[A-Z][0-9])*)?$")
    max_per_minute: int = Field(default=10, ge=1, le=10_000)
    max_age: float = Field(default=3600, ge=0)
    timeout: float = Field(default=20, gt=0, le=3600)
    sky_maps: bool = True

    @model_validator(mode="after")
    def _can_upload(self) -> Self:
        if self.server is not None and not re.fullmatch(r"https?://[^\s/?#]+(/[^\s?#]*)?", self.server):
            raise ValueError("the server must be a URL such as https://gracedb-playground.ligo.org/api/")
        if self.server and not self.pipeline:
            raise ValueError("a server needs the name of a pipeline that is registered with it")
        return self


@dataclass(frozen=True)
class Pipeline:
    """A whole file. One without `[detectors]` tables is that of a single detector, or of a replay."""

    shared: Settings
    coincidence: Coincidence
    detectors: dict[str, Member]
    alerts: Alerts | None = None
