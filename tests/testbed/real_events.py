"""Replays of real strain files by the command."""

import json
import subprocess
from collections.abc import Iterable
from pathlib import Path

from rpstream.messages import merger_ns
from testbed.harness import RPSTREAM


def replay(files: Iterable[Path], factors: Path, *flags: str) -> list[dict]:
    """The events and candidates, each with its `time` in GPS seconds."""
    command = [*RPSTREAM, "replay", *files, "--factors", factors, "--json", *flags]
    messages = map(json.loads, subprocess.run(command, capture_output=True, check=True).stdout.splitlines())
    return [one | {"time": merger_ns(one) / 1e9} for one in messages if one["type"] in ("event", "candidate")]


def candidates(files: Iterable[Path], factors: Path) -> list[dict]:
    """Best first."""
    return sorted((one for one in replay(files, factors) if one["type"] == "candidate"), key=lambda one: one["far"])
