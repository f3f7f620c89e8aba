"""Write the files beside this script. Only the release that they pin may run it:

git worktree add /tmp/release ffd3b5d && python -m venv /tmp/env && /tmp/env/bin/pip install /tmp/release
PYTHONPATH=tests/released /tmp/env/bin/python tests/released/ffd3b5d/make.py
"""

import json
import shutil
import tempfile
from pathlib import Path

import msgpack
import surface

from rpstream.network.settings import Coincidence
from rpstream.pipeline.loading import known_keys

HERE = Path(__file__).parent
KEPT = ("bank.hdf", "factors.h5", "triggers.h5", "daemon/journal.sqlite", "network/journal.sqlite", "wire.msgpack")


def make(folder):
    surface.run("bank", "--mass1", 33, 38, "--mass2", 28, 30, "--f-low", 25, "-o", "bank.hdf", cwd=folder)
    surface.run("factorize", "bank.hdf", "--psd", surface.DESIGN, "--f-low", 25, "-o", "factors.h5", cwd=folder)
    surface.run("replay", *surface.TWO_DETECTORS, "--factors", "factors.h5", "-o", "triggers.h5", cwd=folder)
    shutil.copy(HERE.parent / "network.toml", folder)
    surface.play(folder, 20)
    (alone, routes), (together, network_routes) = surface.daemon(folder, 20), surface.network(folder, 20)
    (folder / "wire.msgpack").write_bytes(msgpack.packb([*map(surface.one_of_each, (alone, together))]))
    keys = [*known_keys(), *(f"coincidence.{key}" for key in Coincidence.model_fields), "detectors.IFO.subscribe"]
    printed = surface.run("replay", *surface.ONE_DETECTOR, "--factors", "factors.h5", "--json", cwd=folder)
    names = {
        "commands": surface.commands(),
        "python": surface.python_names(),
        "keys": keys,
        "messages": surface.message_fields(alone + together),
        "printed": surface.printed_fields(printed),
        "daemon routes": routes,
        "network routes": network_routes,
    }
    (HERE / "surface.json").write_text(json.dumps(names, indent=0) + "\n")
    for name in KEPT:
        shutil.copy(folder / name, HERE / name.replace("/", "-"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch))
