"""Read a pipeline file, apply flags over it, and explain what is wrong with either."""

import difflib
import logging
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rpstream.errors import InputError
from rpstream.io.text import read_text
from rpstream.pipeline.settings import Alerts, Coincidence, Member, Pipeline, Settings, Table

log = logging.getLogger(__name__)

LONGEST_FILE = 2**20

_MOST_DOTS = 256  # in a line. The time to parse a dotted key grows with the square of its parts.


_Model = TypeVar("_Model", bound=Table)
Flags = Mapping[str, tuple[str, Any]]
"""For each dotted key, the flag that sets it and its value, which is ignored if None."""


def load_pipeline(path: Path | None, flags: Flags, *, live: bool = True, takes_bands: bool = False) -> Pipeline:
    """A replay reads archives, so its detectors need no `source`. Not every command `takes_bands` beside `factors`."""
    tables, where = (read_tables(path), f"{path}: ") if path else ({}, "")
    given = {key: flag for key, (flag, value) in flags.items() if value is not None}
    for key in given:
        table, _, name = key.rpartition(".")
        if not table:
            tables[name] = flags[key][1]
        elif isinstance(tables.setdefault(table, {}), dict):
            tables[table][name] = flags[key][1]
    network, detectors = tables.pop("coincidence", {}), tables.pop("detectors", None)
    alerts = _validated(Alerts, tables.pop("alerts"), where, "alerts.", given) if "alerts" in tables else None
    shared = _validated(Settings, tables, where, "", given)
    if shared.early_warning and not takes_bands:
        log.warning("%searly_warning is ignored: only `rpstream run` and `rpstream replay` search it", where)
    coincidence = _validated(Coincidence, network, where, "coincidence.", given)
    if detectors is None:
        return Pipeline(shared, coincidence, {}, alerts)
    if not isinstance(detectors, dict) or (live and len(detectors) < 2):
        raise InputError(f"{where}detectors: a network needs two or more tables, such as [detectors.H1]")
    inherited = {name: value for name, value in tables.items() if name != "output"}
    members = {ifo: _member(ifo, table, inherited, f"{where}detectors.{ifo}", live) for ifo, table in detectors.items()}
    return Pipeline(shared, coincidence, members, alerts)


def _member(ifo: str, table: Any, inherited: dict[str, Any], where: str, live: bool) -> Member:
    if not re.fullmatch(r"[A-Z]\d", ifo) or not isinstance(table, dict):
        raise InputError(f"{where}: it should be a table named for a detector, such as H1, L1 or V1")
    for key in "factors", "early_warning":
        if key in table:
            raise InputError(f"{where}.{key}: all detectors search with the factors at the top of the file")
    member = _validated(Member, _merged(inherited, table), f"{where}.", "", {})
    if live and bool(member.subscribe) == ("source" in table):
        raise InputError(f"{where}: give either subscribe or source")
    has_channel = not member.subscribe if live else "channel" in table.get("source", {})
    if has_channel and not (member.source.channel or "").startswith(f"{ifo}:"):
        raise InputError(f"{where}.source.channel: give a channel of {ifo}, such as {ifo}:GDS-CALIB_STRAIN")
    return member


def _merged(base: Any, over: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {name: _merged(base.get(name), value) for name, value in over.items()}


def _validated(model: type[_Model], tables: Any, where: str, prefix: str, flags: Mapping[str, str]) -> _Model:
    try:
        return model.model_validate(tables)
    except ValidationError as failure:
        error = failure.errors()[0]
        key = (prefix + ".".join(map(str, error["loc"]))).rstrip(".")
        unknown = model in (Coincidence, Alerts) and error["type"] == "extra_forbidden"
        cause = f"unknown key; choose from {', '.join(known_keys(model))}" if unknown else explain(key, error)
        raise InputError(f"{flags.get(key) or (where + key).rstrip('.')}: {cause}") from None


def known_keys(model: type[Table] = Settings, prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Table):
                yield from known_keys(kind, f"{prefix}{name}.")


def read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path, LONGEST_FILE)
    if not text.strip():
        raise InputError(f"{path}: the pipeline file is empty")
    too_deep = InputError(f"{path}: not a pipeline file: it is nested too deeply")
    if any(line.count(".") > _MOST_DOTS for line in text.split("\n")):
        raise too_deep
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    except RecursionError:
        raise too_deep from None


def explain(key: str, error: ErrorDetails) -> str:
    if error["type"] == "extra_forbidden":
        keys = list(known_keys())
        name = key.lower().rpartition(".")[2]
        misplaced = [known for known in keys if known.rpartition(".")[2] == name]
        near = difflib.get_close_matches(key.lower(), misplaced or keys, n=1, cutoff=0 if misplaced else 0.5)
        return f"unknown key; did you mean {near[0]}?" if near else "unknown key; docs/pipeline.md lists them"
    if error["type"] == "missing":
        return "this key is needed"
    message = "it should be a table" if error["type"] == "model_type" else error["msg"]
    message = message.replace("a valid tuple", "a list")
    message = message.removeprefix("Value error, ").replace("Input should", "it should")
    return message if isinstance(error["input"], dict) else f"{message}, not {error['input']!r:.60}"
