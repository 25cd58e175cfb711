"""Compose, the image and the systemd unit, as far as they go with no Docker engine or systemd."""

import os
import re
import shlex
import subprocess
import sys
from importlib import import_module

import pytest
import yaml

from gridtrim.service.cli import flags, main
from service.certificates import certificate
from service.deploy.stack import DEPLOY, ROOT, output_of, read_yaml
from service.support import serve

UNIT = DEPLOY / "systemd/gridtrim@.service"
GATEWAY_UNIT = DEPLOY / "systemd/gridtrim-gateway@.service"


def compose(*profiles):
    words = [f"--profile={profile}" for profile in profiles]
    text = output_of("docker-compose", *words, "config", cwd=ROOT).stdout
    return yaml.safe_load(text)["services"]


@pytest.fixture(scope="module")
def services():
    return compose("cluster", "grafana", "iec104")


def words_of(service):
    command = service["command"]
    return shlex.split(command) if isinstance(command, str) else command


def settings_of(words, environment):
    """What the real command line makes of them. Every variable must be one that it reads."""
    command, models, found = import_module(f"gridtrim.service.cli.{words[0]}"), [], {}

    def add_flags(parser, *more):
        models.extend(more)
        flags.add_flags(parser, *more)

    def run(arguments):
        for model in models:
            found.update(flags.read_settings(arguments, model))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(command, "add_flags", add_flags)
        patch.setattr(command, "run", run)
        for name, value in environment.items():
            patch.setenv(name, value)
        assert main(words) == 0
    assert set(environment) <= {f"GRIDTRIM_{name.upper()}" for name in found}
    return found


@pytest.fixture
def ours(services):
    built = {name: service for name, service in services.items() if "build" in service}
    return {name: settings_of(words_of(s), s.get("environment", {})) for name, s in built.items()}


def test_compose_holds_every_profile_without_a_clash(services):
    assert set(services) == set(read_yaml(ROOT / "docker-compose.yml")["services"])
    assert "gridtrim" in compose()
    written = read_yaml(ROOT / "docker-compose.yml")["services"].values()
    ports = [port.split(":")[:2] for service in written for port in service.get("ports", [])]
    assert {host for host, _ in ports} == {"127.0.0.1"}
    assert len({port for _, port in ports}) == len(ports)
    mounts = [mount.split(":") for service in written for mount in service.get("volumes", [])]
    writable = [source for source, *_, mode in mounts if mode != "ro"]
    assert len(set(writable)) == len(writable)
    assert all((ROOT / source).is_dir() for source, *_ in mounts if source.startswith("."))


def test_every_gridtrim_service_parses_and_names_a_nats_server_that_is_there(services, ours):
    del ours["simulate"], ours["stations"]
    for settings in ours.values():
        nodes = re.findall(r"nats://([\w-]+):4222", settings["nats"])
        assert nodes and all(services[node]["image"].startswith("nats:") for node in nodes)
        assert settings.get("bus_replicas", len(nodes)) == len(nodes)


def test_every_server_of_the_demo_knows_that_its_feed_is_a_recording(ours):
    live = {name for name, s in ours.items() if s.get("recorded_feed") is False}
    assert live == {"iec104-estimator"}


def test_prometheus_scrapes_every_server_under_its_own_grid(ours):
    scraped = {
        target: group["labels"]["grid"]
        for file in ("prometheus.yml", "cluster.yml", "iec104.yml")
        for job in read_yaml(DEPLOY / "prometheus" / file)["scrape_configs"]
        for group in job["static_configs"]
        for target in group["targets"]
    }
    assert scraped == {f"{name}:{s['port']}": s["grid"] for name, s in ours.items() if "port" in s}


@pytest.mark.parametrize("name", ["nats", "nats-1", "nats-2", "nats-3"])
def test_nats_accepts_its_configuration(services, name):
    words = [word.replace("/etc/nats", str(DEPLOY / "nats")) for word in words_of(services[name])]
    output_of("nats-server", "-t", *words, env=services[name].get("environment", {}))


def test_the_image_copies_only_what_its_context_holds():
    lines = re.findall(r"^COPY ([^-].*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.M)
    allowed = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M)
    assert sorted(" ".join(lines).split()) == sorted(allowed)
    assert all((ROOT / path).exists() for path in allowed)


@pytest.mark.parametrize("tls", [False, True])
def test_the_health_check(recorded, tmp_path, tls):
    def check(port):
        command = [sys.executable, DEPLOY / "healthcheck.py"]
        return subprocess.run(command, env=os.environ | {"GRIDTRIM_PORT": str(port)}).returncode

    cert, key = certificate(tmp_path, "service")
    words = ["--tls-cert", cert, "--tls-key", key] * tls
    with serve(tmp_path, *recorded.model, "--read-token", "secret", *words) as served:
        assert check(served.http.base_url.port) == 0
        assert served.stop() == 0
        assert check(served.http.base_url.port) == 1


@pytest.mark.parametrize("template", [UNIT, GATEWAY_UNIT])
def test_systemd_accepts_the_unit(tmp_path, template):
    unit = tmp_path / template.name.replace("@", "@north")
    unit.write_text(template.read_text().replace("/opt/gridtrim/bin/gridtrim", sys.executable))
    assert "@north" not in output_of("systemd-analyze", "verify", unit).stderr


def test_the_gateways_command_and_environment_parse():
    (command,) = re.findall(r"^ExecStart=\S+ (.+)", GATEWAY_UNIT.read_text(), re.M)
    text = (DEPLOY / "systemd/gateway.env").read_text()
    settings = settings_of(command.split(), dict(re.findall(r"^#?(\w+)=(.*)", text, re.M)))
    assert settings["config"].name == "gateway.toml"


def test_the_units_command_and_environment_parse():
    (command,) = re.findall(r"^ExecStart=\S+ (.+)", UNIT.read_text(), re.M)
    text = (DEPLOY / "systemd/grid.env").read_text()
    words = command.replace("%i", "north").replace("%S", "/var/lib").split()
    settings = settings_of(words, dict(re.findall(r"^#?(\w+)=(.*)", text, re.M)))
    assert (settings["grid"], str(settings["data"])) == ("north", "/var/lib/gridtrim/north")
