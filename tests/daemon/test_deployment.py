"""The deployment files. No container runs: their commands run as processes, on loopback."""

import configparser
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import click
import pytest
import yaml

from rpstream.cli.main import rpstream
from rpstream.pipeline.loading import load_pipeline
from rpstream.pipeline.metrics import Metrics

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()


def parse(name, *arguments):
    return rpstream.get_command(click.Context(rpstream), name).make_context(name, list(arguments)).params


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def test_the_compose_services_find_a_merger_and_turn_healthy(heavy_file, tmp_path):
    ports = {"5555": free_port(), "9555": free_port()}

    def local(text):
        text = re.sub(r"5555|9555", lambda match: ports[match[0]], text)
        return text.replace("/etc/rpstream/", "").replace("0.0.0.0", "127.0.0.1").replace("//daemon:", "//127.0.0.1:")

    (tmp_path / "pipeline.toml").write_text(local((ROOT / "docker" / "pipeline.toml").read_text()))
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}}
    health_check = list(map(local, json.loads(re.search(r"HEALTHCHECK.*\n +CMD (.*)", DOCKERFILE)[1])))
    subprocess.run(SERVICES["setup"]["entrypoint"] + SERVICES["setup"]["command"], check=True, **options)
    assert subprocess.run(health_check, capture_output=True, **options).returncode == 1
    with ExitStack() as stack:
        running = {}
        for name, extra in [("daemon", []), ("subscriber", []), ("player", ["--speed", "12"])]:
            command = ["rpstream", *map(local, SERVICES[name]["command"]), *extra]
            running[name] = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options))
            stack.callback(running[name].kill)
        assert any(float(line.split()[4]) > 15 for line in running["subscriber"].stdout)
        deadline = time.monotonic() + 60
        while subprocess.run(health_check, **options).returncode:
            assert time.monotonic() < deadline
        running["daemon"].terminate()
        assert running["daemon"].wait(60) == 0


def test_the_image_is_not_root_and_copies_files_that_exist():
    assert re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE) == ["rpstream"]
    kept = {line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")}
    copied = {
        name for line in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE) for name in line.split()
    }
    assert copied == kept
    assert all((ROOT / name).exists() for name in copied)


def test_the_image_has_every_extra_that_a_user_can_need():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(re.search(r"^ARG EXTRAS=(.*)", DOCKERFILE, re.MULTILINE)[1].split(",")) == extras.keys() - {"dev"}


def test_the_cluster_profile_starts_every_remote_lane():
    remote = load_pipeline(
        ROOT / "docker" / Path(parse(*SERVICES["head"]["command"])["pipeline"]).name, {}
    ).shared.remote
    lanes = [parse(*service["command"]) for name, service in SERVICES.items() if name.startswith("lane")]
    assert [lane["number"] for lane in lanes] == list(range(1, remote.lanes + 1))
    assert {lane["endpoint"] for lane in lanes} == {remote.listen.replace("0.0.0.0", "head")}


@pytest.mark.parametrize("name", ["lanes", "daemon"])
def test_the_submit_files_hold_valid_commands(name):
    text = (ROOT / "pipelines" / "condor" / f"{name}.sub").read_text()
    given = parse(*shlex.split(re.search(r'^arguments = "(.*)"', text, re.MULTILINE)[1].replace("$(number)", "1")))
    remote = load_pipeline(ROOT / given.get("pipeline", "pipelines/cluster.toml"), {}).shared.remote
    assert "accounting_group = $(tag)" in text.splitlines() and " tag=" in text
    if name == "lanes":
        assert given["endpoint"] == remote.listen.replace("0.0.0.0", "$(head)")
        assert f"queue number in {tuple(range(1, remote.lanes + 1))}" in text


def test_the_systemd_unit_holds_a_valid_command():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "docker" / "rpstream@.service")
    assert parse(*shlex.split(unit["Service"]["ExecStart"])[1:])["pipeline"] == Path("/etc/rpstream/%i.toml")
    assert unit["Service"]["User"] != "root"
    assert unit["Service"]["Environment"] == f"HOME=/var/lib/{unit['Service']['StateDirectory']}"


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_the_alert_rules_fire_and_name_metrics_that_exist():
    subprocess.run(["promtool", "check", "rules", "alerts.yml"], cwd=ROOT / "docker", check=True)
    subprocess.run(["promtool", "test", "rules", "alerts.test.yml"], cwd=ROOT / "docker", check=True)
    served = set(re.findall(r"# TYPE (\w+)", Metrics(lambda: True, lambda: False).page().decode()))
    assert set(re.findall(r"rpstream_\w+", (ROOT / "docker" / "alerts.yml").read_text())) <= served
