"""The keys that a pipeline file has for a network. docs/network.md explains each."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import Field, ValidationError

from rpstream.errors import InputError
from rpstream.pipeline.loading import explain, load_settings, read_tables
from rpstream.pipeline.settings import Settings, Table

_Model = TypeVar("_Model", bound=Table)


class Coincidence(Table):
    max_far: float = Field(default=1e-3, gt=0, le=1)
    loud_snr: float = Field(default=8, ge=5)
    patience: float = Field(default=5, gt=0, le=60)


class Member(Settings):
    """A detector whose daemon the network starts, unless it is to `subscribe` to one."""

    subscribe: str | None = None


@dataclass(frozen=True)
class NetworkSettings:
    shared: Settings
    coincidence: Coincidence
    detectors: dict[str, Member]


def load_network(path: Path | None, flags: Mapping[str, tuple[str, Any]]) -> NetworkSettings:
    """Read any pipeline file. One without `[detectors]` is that of a single detector."""
    tables = read_tables(path) if path else {}
    own = {name: tables.pop(name) for name in ("coincidence", "detectors") if name in tables}
    if not own:
        return NetworkSettings(load_settings(path, flags), Coincidence(), {})
    given = {key: flag for key, (flag, value) in flags.items() if value is not None}
    for key in given:
        table, _, name = key.rpartition(".")
        tables = _merged(tables, {table: {name: flags[key][1]}} if table else {name: flags[key][1]})
    shared = _validated(Settings, tables, f"{path}: ", given)
    coincidence = _validated(Coincidence, own.get("coincidence", {}), f"{path}: coincidence.", {})
    detectors = own.get("detectors", {})
    if "detectors" in own and (not isinstance(detectors, dict) or len(detectors) < 2):
        raise InputError(f"{path}: detectors: a network needs two or more tables, such as [detectors.H1]")
    inherited = {name: value for name, value in tables.items() if name != "output"}
    members = {ifo: _member(ifo, table, inherited, f"{path}: detectors.{ifo}") for ifo, table in detectors.items()}
    return NetworkSettings(shared, coincidence, members)


def _member(ifo: str, table: Any, inherited: dict[str, Any], where: str) -> Member:
    if not re.fullmatch(r"[A-Z]\d", ifo) or not isinstance(table, dict):
        raise InputError(f"{where}: it should be a table named for a detector, such as H1, L1 or V1")
    if "factors" in table:
        raise InputError(f"{where}.factors: all detectors search with the factors at the top of the file")
    member = _validated(Member, _merged(inherited, table), f"{where}.", {})
    if bool(member.subscribe) == ("source" in table):
        raise InputError(f"{where}: give either subscribe or source")
    if not member.subscribe and not (member.source.channel or "").startswith(f"{ifo}:"):
        raise InputError(f"{where}.source.channel: give a channel of {ifo}, such as {ifo}:GDS-CALIB_STRAIN")
    return member


def _merged(base: Any, over: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {name: _merged(base.get(name), value) for name, value in over.items()}


def _validated(model: type[_Model], tables: Any, prefix: str, flags: Mapping[str, str]) -> _Model:
    try:
        return model.model_validate(tables)
    except ValidationError as failure:
        error = failure.errors()[0]
        key = ".".join(map(str, error["loc"]))
        unknown = model is Coincidence and error["type"] == "extra_forbidden"
        cause = f"unknown key; choose from {', '.join(model.model_fields)}" if unknown else explain(key, error)
        raise InputError(f"{flags.get(key) or (prefix + key).rstrip('.')}: {cause}") from None
