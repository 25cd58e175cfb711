import re
from pathlib import Path

import pytest

from gridtrim.service.gateways.config import read_config
from service.gateways.field import HEADER, write_config

BAD = """
grid = "north grid"
points = "points.csv"
scan = 2
[connections.a]
protocol = "iec104"
hosts = ["rtu:99999", "tcp://rtu"]
timezone = "Mars"
tls = {ca = "none.pem"}
[connections.b]
protocol = "dnp3"
host = "x"
[connections.c]
protocol = "modbus"
[connections.d]
protocol = "absent:read"
[connections.e]
protocol = "c37118"
hosts = "pdc"
idcode = 1
transport = "udp"
commands = false
"""
ROWS = (
    "v,A,vm,1,,kV,,a/1/2\nw,A,vm,1,,kV,,A/01/2\nx,A,vm,1,,kV,,b/x/2\ny,A,vm,1,,kV,,a/1/16777216\n"
)


def test_one_message_lists_every_mistake(gridtrim, tmp_path):
    (tmp_path / "g.toml").write_text(BAD)
    (tmp_path / "points.csv").write_text(HEADER + ROWS)
    status, _, error = gridtrim("gateway", tmp_path / "g.toml", "--nats", "nats://127.0.0.1:1")
    assert status == 2 and error.count("gridtrim:") == 1
    for words in [
        "grid: string should match",
        "scan: is not known; the keys are scan_s,",
        "connections.a.hosts: 'rtu:99999' is not HOST",
        "connections.a.hosts: 'tcp://rtu' is not HOST",
        "connections.a.timezone: 'Mars' is no time zone",
        "none.pem: is no certificate authority",
        "connections.b.hosts: is missing",
        "connections.b.outstation: is missing",
        "connections.c.protocol: must be iec104, dnp3, c37118 or MODULE:FUNCTION",
        "connections.d.protocol: 'absent:read' cannot be loaded",
        "connections.e.listen: is missing",
        "line 3: address 'A/01/2' is already on line 2",
        "line 4: address 'b/x/2' is not b/TYPE/INDEX",
        "line 5: address 'a/1/16777216' is not",
    ]:
        assert words in error


@pytest.mark.parametrize(
    ("text", "words"), [("grid = ", "not valid TOML"), ("", "there is no connection")]
)
def test_a_file_that_is_no_configuration(gridtrim, tmp_path, text, words):
    (tmp_path / "g.toml").write_text(text)
    status, _, error = gridtrim("gateway", tmp_path / "g.toml", "--list")
    assert status == 2 and words in error


def test_a_connection_needs_points_and_other_gateways_points_are_noted(gridtrim, tmp_path):
    rows = ["v,A,vm,1,,kV,,south/1/2"]
    config = write_config(tmp_path, "iec104", 1, rows=rows)
    assert "starts with north/" in gridtrim("gateway", config, "--record", tmp_path / "r")[2]
    write_config(tmp_path, "iec104", 1, rows=[*rows, "w,A,vm,1,,kV,,North / 1 / 02"])
    plan = read_config(config)
    assert list(plan.connections[0].points) == ["1/2"] and "'south'" in plan.notes[0]
    before = (tmp_path / "points.csv").read_text()
    assert "no recording" in gridtrim("gateway", config, "--record", tmp_path / "points.csv")[2]
    assert (tmp_path / "points.csv").read_text() == before


def test_the_manuals_files_are_read(tmp_path):
    manual = (Path(__file__).parents[3] / "docs/gateways.md").read_text()
    for language, name in ("toml", "g.toml"), ("csv", "points.csv"):
        (tmp_path / name).write_text(re.search(rf"```{language}\n(.*?)```", manual, re.S)[1])
    plan = read_config(tmp_path / "g.toml")
    assert {each.settings.protocol for each in plan.connections} == {"iec104", "dnp3", "c37118"}
