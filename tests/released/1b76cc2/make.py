"""Write the files beside this script. Only the release that they pin may run it:

git worktree add /tmp/release 1b76cc2 && python -m venv /tmp/env && /tmp/env/bin/pip install '/tmp/release[gracedb]'
PYTHONPATH=tests/released:/tmp/release/benchmarks /tmp/env/bin/python tests/released/1b76cc2/make.py
"""

import json
import shutil
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

import h5py
import msgpack
import numpy as np
import surface
from gracedb_stand_in import StandIn

from rpstream.noise.curves import design_curve
from rpstream.pipeline.loading import known_keys
from rpstream.pipeline.settings import Alerts, Coincidence

HERE = Path(__file__).parent
KEPT = (
    *("bank.hdf", "factors.h5", "triggers.h5", "background.sqlite", "wire.msgpack"),
    *("daemon/journal.sqlite", "network/journal.sqlite"),
)
BANK = {
    "mass1": [33.0, 40.0, 36.0, 38.0],
    "mass2": [25.0, 33.0, 29.0, 27.0],
    "spin1x": [0.0, 0.0, 0.2, 0.6],
    "spin2y": [0.0, 0.0, 0.1, -0.4],
    "inclination": [0.0, 0.0, 0.3, 1.2],
    "approximant": [b"IMRPhenomD", b"IMRPhenomD", b"IMRPhenomXP", b"IMRPhenomXP"],
}


def factorize(folder):
    """For a coarse copy of the design curve, as the whole one would take a megabyte."""
    with h5py.File(folder / "bank.hdf", "w") as file:
        file.update(BANK)
    frequencies = np.geomspace(10, 1024, 400)
    np.savetxt(folder / "psd.txt", np.transpose([frequencies, design_curve(surface.DESIGN).at(frequencies)]))
    surface.run("factorize", "bank.hdf", "--psd", "psd.txt", "--f-low", 25, "-o", "factors.h5", cwd=folder)


def alert(folder, server, start, last_mark):
    """Replay a merger into the outbox, until its entry has that mark."""
    endpoint, marks = f"ipc://{folder}/replay.socket", len(list(folder.glob(f"outbox/*/{last_mark}")))
    flags = ["--server", server.url, "--gracedb-pipeline", "PyCBC", "--max-far", "1", "--no-sky-maps", "-o", "outbox"]
    with subprocess.Popen([*surface.RPSTREAM, "alert", endpoint, "--follow", *flags], cwd=folder) as process:
        strain = [*surface.TWO_DETECTORS, "--start", start, "--factors", "factors.h5"]
        surface.run("replay", *strain, "--publish", endpoint, "--wait-for-subscribers", 1, cwd=folder)
        while len(list(folder.glob(f"outbox/*/{last_mark}"))) == marks:
            time.sleep(0.1)
        process.terminate()


def make_outbox(folder):
    """One alert is finished, and the next waits for a server that is down."""
    with closing(StandIn().start()) as server:
        alert(folder, server, surface.START, "sent-snr.png.mark")
    with closing(StandIn()) as server:
        alert(folder, server, surface.START + 100, "server.mark")
    shutil.rmtree(HERE / "outbox", ignore_errors=True)
    for entry in folder.glob("outbox/H1L1-*"):
        shutil.copytree(entry, HERE / "outbox" / entry.name)


def make(folder):
    factorize(folder)
    search = "--factors", "factors.h5", "--json"
    outputs = "-o", "triggers.h5", "--save-background", "background.sqlite"
    printed = surface.run("replay", *surface.ONE_DETECTOR, *search, cwd=folder)
    printed += surface.run("replay", *surface.TWO_DETECTORS, *search, *outputs, cwd=folder)
    shutil.copy(HERE.parent / "network.toml", folder)
    surface.play(folder, 20)
    (alone, routes), (together, network_routes) = surface.daemon(folder, 20), surface.network(folder, 20)
    (folder / "wire.msgpack").write_bytes(msgpack.packb([*map(surface.one_of_each, (alone, together))]))
    keys = [*known_keys(), *known_keys(Coincidence, "coincidence."), *known_keys(Alerts, "alerts.")]
    names = {
        "commands": surface.commands(),
        "python": surface.python_names(),
        "keys": [*keys, "detectors.IFO.subscribe"],
        "messages": surface.message_fields(alone + together),
        "printed": surface.printed_fields(printed),
        "daemon routes": routes,
        "network routes": network_routes,
    }
    (HERE / "surface.json").write_text(json.dumps(names, indent=0) + "\n")
    for name in KEPT:
        shutil.copy(folder / name, HERE / name.replace("/", "-"))
    make_outbox(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch))
