"""Read a pipeline file, apply flags over it, and explain what is wrong with either."""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rpstream.errors import InputError
from rpstream.io.text import read_text
from rpstream.pipeline.settings import Settings, Table

LONGEST_FILE = 2**20


def load_settings(path: Path | None = None, flags: Mapping[str, tuple[str, Any]] | None = None) -> Settings:
    """`flags` maps a dotted key to the flag that sets it and its value, which is ignored if None."""
    tables = read_tables(path) if path else {}
    given = {key: flag for key, (flag, value) in (flags or {}).items() if value is not None}
    for key in given:
        *parents, name = key.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
        if isinstance(table, dict):
            table[name] = (flags or {})[key][1]
    try:
        return Settings.model_validate(tables)
    except ValidationError as failure:
        error = failure.errors()[0]
        key = ".".join(map(str, error["loc"]))
        where = given.get(key) or (f"{path}: {key}" if path else key)
        raise InputError(f"{where}: {explain(key, error)}") from None


def known_keys(model: type[Table] = Settings, prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Table):
                yield from known_keys(kind, f"{prefix}{name}.")


def read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path}: the pipeline file is empty")
    if len(text) > LONGEST_FILE:
        raise InputError(f"{path}: not a pipeline file: it is over {LONGEST_FILE} characters long")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    except RecursionError:
        raise InputError(f"{path}: not a pipeline file: it is nested too deeply") from None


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
    message = message.removeprefix("Value error, ").replace("Input should", "it should")
    return message if isinstance(error["input"], dict) else f"{message}, not {error['input']!r:.60}"
