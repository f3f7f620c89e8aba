import ast
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from rich.console import Console
from support import CURVE, RPSTREAM, at, json_lines, noise, rpstream, search

from rpstream.cli.dashboard import Dashboard
from rpstream.cli.main import COMMANDS
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.loading import known_keys, load_pipeline

ROOT = Path(__file__).parents[2]
LAYERS = [
    "cli api",
    "alerts",
    "studies report training",
    "pipeline",
    "elements",
    "stream",
    "io",
    "coincidence estimates injections",
    "ranking",
    "factors",
    "bank noise kernels",
    "model",
    "messages sites times errors logs memory",
]


def test_the_demo_finds_its_injections():
    assert "Found 4 of 4" in rpstream("demo").stdout


def test_help_imports_nothing_heavy():
    script = f"""
import sys
from rpstream.cli.main import rpstream
for arguments in [[]] + [[name] for name in {COMMANDS}]:
    rpstream.main([*arguments, "--help"], standalone_mode=False)
sys.exit(" ".join({{"numpy", "zmq", "pydantic", "rich", "h5py"}} & set(sys.modules)) or 0)"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_no_module_reaches_for_the_network_on_import():
    script = """
import importlib, os, pkgutil, sys
def forbid(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        print(event, arguments, flush=True)
        os._exit(1)
sys.addaudithook(forbid)
import rpstream.io.frames.arrakis
if importlib.util.find_spec("arrakis"):
    rpstream.io.frames.arrakis.import_arrakis()
print(len([importlib.import_module(m.name) for m in pkgutil.walk_packages(rpstream.__path__, "rpstream.")]))"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert int(result.stdout) > 50


def test_imports_point_down_the_layers():
    depths = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
    upward = [
        f"{path.relative_to(ROOT)} imports {node.module}"
        for path in (ROOT / "rpstream").glob("*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rpstream.")
        if depths[node.module.split(".")[1]] < depths[path.relative_to(ROOT).parts[1]]
    ]
    assert upward == []


def test_subscribers_get_a_replay_from_its_start(heavy_file, tmp_path):
    """The command, and both examples of the manual."""
    endpoint = f"ipc://{tmp_path}/socket"
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "messages.md").read_text(), re.DOTALL)
    assert len(examples) == 2
    assert len(examples[1].splitlines()) <= 10
    commands = [[sys.executable, "-c", example.replace("tcp://127.0.0.1:5555", endpoint)] for example in examples]
    commands += [[*RPSTREAM, "subscribe", endpoint, *flags] for flags in ([], ["--json"])]
    subscribers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    strain = ["--simulate", 24, "--inject", "3,35,35,20", "--factors", heavy_file]
    replay = rpstream("replay", *strain, "--publish", endpoint, "--wait-for-subscribers", 4, "--json")
    api, plain, text, lines = (subscriber.communicate(timeout=60)[0] for subscriber in subscribers)
    assert [subscriber.returncode for subscriber in subscribers] == [0] * 4

    (event,) = json_lines(replay.stdout, "event")
    assert str(event["snr"]) in api
    assert sum(int(line.split()[0]) for line in plain.splitlines()) == sum(
        s["triggers"] for s in json_lines(replay.stdout, "status")
    )
    assert f"SNR {event['snr']:.2f}" in text
    sent, received = (
        [m for m in json_lines(out) if m["type"] in ("event", "status")] for out in (replay.stdout, lines)
    )
    assert [{key: theirs[key] for key in ours} for ours, theirs in zip(sent, received, strict=True)] == sent


def test_a_paced_replay_reports_its_lag_and_ctrl_c_leaves_no_file(heavy_file, tmp_path):
    flags = ["--simulate", "600", "--factors", heavy_file, "--paced", "--json", "-o", tmp_path / "t.h5"]
    with subprocess.Popen(
        [*RPSTREAM, "replay", *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job hands down an ignored SIGINT, which a terminal would not.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        status = next(
            message for line in process.stdout for message in json_lines(line, "status") if message["searched"]
        )
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    assert status["lag"] > 0
    assert (process.returncode, errors.strip()) == (130, "rpstream: error: interrupted")
    assert os.listdir(tmp_path) == []  # noqa: PTH208


def test_the_dashboard_shows_state_and_events_as_plain_text(heavy, monkeypatch):
    dashboard = Dashboard("tcp://127.0.0.1:5555")
    for message in search(heavy, Injected(noise(12), [Chirp(at(8), 35, 35, 20, CURVE, 25)]), CURVE).messages:
        dashboard.add(message | {"alarms": ["[bold]x\x1b[2J"]})
    console = Console(width=80, record=True)
    console.print(dashboard)
    screen = console.export_text()
    assert re.search(r"H1 1400000012.00 +stopped +range 19\d Mpc", screen)
    assert re.search(r"H1 +140000000[78]\.\d{4} +\d\d\.\d\d", screen)
    assert "[bold]x[2J" in screen and "silent" not in screen
    later = time.monotonic() + 7
    monkeypatch.setattr(time, "monotonic", lambda: later)
    console.print(dashboard)
    assert re.search(r"silent for 7 s\s+last heard: H1", console.export_text())


def test_the_manual_lists_every_pipeline_key():
    manual = (ROOT / "docs" / "pipeline.md").read_text()
    assert [key for key in known_keys() if not re.search(rf"[`\[.]{key.rpartition('.')[2]}[`\]]", manual)] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["ligo", "virgo", "replay", "processes", "cluster"])
def test_pipeline_files_load_however_they_are_saved_and_flags_override_them(name, encoding, tmp_path):
    original = ROOT / "pipelines" / f"{name}.toml"
    (copy := tmp_path / "copy.toml").write_text(original.read_text(), encoding, newline="\r\n")
    settings = load_pipeline(original, {}).shared
    assert load_pipeline(copy, {"lanes": ("--lanes", 7)}).shared == settings.model_copy(update={"lanes": 7})
