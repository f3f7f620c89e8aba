"""The model file: TOML, with each number's meaning above it."""

import difflib
import json
import tomllib
from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from rpstream.errors import InputError
from rpstream.io.atomic import atomic_path
from rpstream.io.text import read_text
from rpstream.model import Model, Section, default_model

VERSION = 1
LARGEST_FILE = 2**20
"""Bytes."""


def read_model(path: Path | None) -> Model:
    """The shipped one for None. A file needs only its `version`: what it leaves out has the shipped value."""
    if path is None:
        return default_model()
    tables, shipped = _tables(path), default_model().model_dump()
    if type(version := tables.get("version")) is not int or version != VERSION:
        found = "it has no version" if version is None else f"its version is {version!r:.20}"
        raise InputError(f"{path}: not a model that this release reads: {found}, and should have version = {VERSION}")
    for name, given in tables.items():
        is_section = isinstance(given, dict) and isinstance(shipped.get(name), dict)
        shipped[name] = shipped[name] | given if is_section else given
    try:
        return Model.model_validate(shipped)
    except ValidationError as failure:
        error = failure.errors()[0]
        key, cause = ".".join(map(str, error["loc"])), error["msg"].removeprefix("Value error, ")
        if error["type"] == "extra_forbidden":
            near = difflib.get_close_matches(key, list(_keys()), n=1)
            cause = f"unknown key; did you mean {near[0]}?" if near else "unknown key"
        raise InputError(f"{path}: {key}: {cause.replace('Input should', 'it should')}") from None


def write_model(path: Path, model: Model) -> None:
    lines = ["# An rpstream model, for --model. docs/ranking.md has the formulas that use these numbers."]
    lines += _lines(model)
    with atomic_path(path) as partial:
        partial.write_text("\n".join(lines) + "\n", "utf-8")


def _lines(section: Section) -> Iterator[str]:
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            yield from ("", f"# {type(value).__doc__}", f"[{name}]", *_lines(value))
            continue
        if field.description:
            yield f"# {field.description}"
        # JSON's numbers, lists and escaped strings are TOML's too, but for DEL, which TOML wants escaped.
        yield f"{name} = " + json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _tables(path: Path) -> dict:
    if path.is_file() and path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{path}: not a model: it is over {LARGEST_FILE} bytes long")
    try:
        return tomllib.loads(read_text(path))
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    except RecursionError:
        raise InputError(f"{path}: not a model: it is nested too deeply") from None


def _keys() -> Iterator[str]:
    for name, value in default_model().model_dump().items():
        yield from (f"{name}.{key}" for key in value) if isinstance(value, dict) else [name]
