"""The outbox: a folder for each candidate, which holds its files and a mark for each step that is over."""

import json
import re
import shutil
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rpstream.errors import InputError
from rpstream.io.atomic import atomic_path
from rpstream.io.lock import lock_directory
from rpstream.io.results.coinc_file import write_coinc
from rpstream.io.results.json_lines import to_json
from rpstream.io.text import one_line, read_text
from rpstream.messages import Candidate

VERSION = 1

CANDIDATE, COINC, P_ASTRO, SNR_PLOT = "candidate.json", "coinc.xml", "p_astro.json", "snr.png"
SKY_MAP, SKY_PICTURE = "bayestar.multiorder.fits", "bayestar.png"
ESTIMATE, EM_BRIGHT = "rpstream.estimate.json", "em_bright.json"
ESTIMATED_MAP, ESTIMATED_PICTURE = "rpstream.multiorder.fits", "rpstream.png"
SAMPLES, CORNER_PLOT = "rpstream.posterior_samples.hdf5", "rpstream.corner.png"

_IDENTIFYING = "far", "snr", "end_time", "end_time_ns"  # GraceDB keeps these, so they tell one upload from another.
_ID = re.compile(r"\w[\w.-]{0,100}", re.ASCII)


@dataclass(frozen=True)
class Entry:
    folder: Path

    @property
    def candidate(self) -> dict[str, Any]:
        """As `--json` prints it."""
        return self._stored["candidate"]

    @property
    def uploaded(self) -> dict[str, Any]:
        """The time, SNR and false-alarm rate in its coinc file."""
        return self._stored["uploaded"]

    @property
    def age(self) -> float:
        """Seconds since it was saved."""
        return time.time() - (self.folder / CANDIDATE).stat().st_mtime

    @cached_property
    def _stored(self) -> dict[str, dict[str, Any]]:
        path = self.folder / CANDIDATE
        try:
            stored = json.loads(read_text(path))
            if stored["version"] != VERSION:
                raise InputError(f"{path}: its format is version {stored['version']}, but this release reads {VERSION}")
            candidate = {"flags": []} | stored["candidate"]
            uploaded = stored.get("uploaded", candidate)  # 1b76cc2 uploaded a candidate as it was.
            for name in _IDENTIFYING:
                float(candidate[name]), float(uploaded[name])
            float(candidate["lead"])
            return {"candidate": candidate, "uploaded": uploaded}
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"{path}: it is damaged: {one_line(error)}") from error

    def contents(self) -> set[str]:
        """Its files and its marks, each without the suffix that makes it one. No file is opened."""
        return {path.name.removesuffix(".mark") for path in self.folder.iterdir()}

    def write(self, name: str, contents: bytes) -> None:
        with atomic_path(self.folder / name) as partial:
            partial.write_bytes(contents)

    def mark(self, step: str, text: str = "") -> None:
        self.write(f"{step}.mark", text.encode(errors="replace"))

    def marked(self, step: str) -> str | None:
        try:
            return (self.folder / f"{step}.mark").read_text(errors="replace").strip()
        except FileNotFoundError:
            return None

    def age_of(self, step: str) -> float:
        return time.time() - (self.folder / f"{step}.mark").stat().st_mtime


class Outbox:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder = folder
        lock_directory(folder, stack)

    def entries(self) -> list[Entry]:
        return [Entry(path.parent) for path in sorted(self.folder.glob(f"[!.]*/{CANDIDATE}"))]

    def find(self, identifier: str | None) -> Entry | None:
        if identifier and _ID.fullmatch(identifier) and (self.folder / identifier / CANDIDATE).exists():
            return Entry(self.folder / identifier)
        return None

    def add(self, candidate: Candidate, uploaded: Candidate, server: str | None) -> Entry:
        """The folder appears whole, with the coinc file of `uploaded`. Only `server` is ever sent it."""
        if not _ID.fullmatch(candidate["id"]):
            raise ValueError("its id cannot name a folder")
        partial = self.folder / ".partial"
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        write_coinc(partial / COINC, uploaded)
        identifying = {name: value for name, value in uploaded.items() if name in _IDENTIFYING}
        texts = {
            P_ASTRO: to_json(candidate["p_astro"]),
            CANDIDATE: to_json({"version": VERSION, "candidate": candidate, "uploaded": identifying}),
        }
        for name, text in texts.items():
            Entry(partial).write(name, text.encode())
        if server:
            Entry(partial).mark("server", server)
        return Entry(partial.rename(self.folder / candidate["id"]))
