import json
import os
import shlex
import socket
import subprocess
import sys

import pytest

from gridtrim.schemas.settings import HttpSettings
from gridtrim.service.api.listener import ListenConfig
from gridtrim.service.cli import COMMANDS, demo
from service.support import GRIDTRIM


def modules_after(*words):
    code = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr));"
        "from gridtrim.service.cli import main; sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, check=True)
    return set(done.stderr.decode().split())


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_loads_nothing_heavy(command):
    assert not modules_after(*command.split(), "--help") & {"numpy", "numba", "fastapi", "nats"}


def test_a_replay_loads_nothing_of_the_live_service(recorded):
    assert not modules_after(*recorded.replay) & {"fastapi", "nats", "uvicorn", "prometheus_client"}


def test_a_summary_for_a_person(recorded, gridtrim):
    status, out, _ = gridtrim(*recorded.replay)
    assert status == 0 and "frames: 7, from 2026-01-05T08:00:00Z to 2026-01-05T08:00:12Z" in out
    assert "1 breakdown" in out and "cause (when last seen)" in out


def test_a_flag_beats_its_variable(recorded, gridtrim, monkeypatch):
    given = {"NETWORK": recorded.case, "POINTS": recorded.points_file, "SNAPSHOTS": recorded.file}
    for name, value in (
        given | {"GRID": "north", "SCAN_S": 6, "WITHOUT": "causes,history"}
    ).items():
        monkeypatch.setenv(f"GRIDTRIM_{name}", str(value))
    _, out, _ = gridtrim("estimate", "--grid", "south", "--out", "-")
    results = [json.loads(line) for line in out.splitlines()]
    assert [(r["grid"], r["seq"], r["time"][-3:]) for r in results] == [
        ("south", 1, "00Z"),
        ("south", 2, "06Z"),
        ("south", 3, "12Z"),
    ]
    monkeypatch.setenv("GRIDTRIM_COLD", "perhaps")
    assert gridtrim("estimate")[2].startswith("gridtrim: GRIDTRIM_COLD: input should be a valid")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "name a command"),
        ("estimate case14 --snapshots x", "--points is required"),
        ("estimate --points x --snapshots x", "NETWORK is required"),
        ("{replay} --method best", "--method: input should be 'lts'"),
        ("{replay} --scan-s nan", "--scan-s: input should be a finite number, not 'nan'"),
        ("{replay} --nope", "unrecognized arguments: --nope"),
        ("{replay} --snapshots nowhere.jsonl", "nowhere.jsonl: cannot be read"),
        ("{replay} --out no/such/folder", "no/such/folder: cannot be written"),
        ("{replay} --out .", ".: cannot be written"),
        ("{replay} --out {file}", "this is one of the inputs"),
        ("serve {model} --host 0.0.0.0", "set GRIDTRIM_TOKEN, or pass --insecure"),
        ("serve {model} --nats http://127.0.0.1", "--nats: write the bus's address as"),
        ("serve {model} --grid a.b", "--grid: string should match"),
        ("simulate example --out x --faults gremlins", "gremlins"),
        ("simulate example --out x --start noon", "--start: 'noon' is not an RFC 3339 time"),
    ],
)
def test_bad_usage_gets_one_line(recorded, gridtrim, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    known = {"replay": recorded.replay, "model": recorded.model, "file": [str(recorded.file)]}
    status, out, err = gridtrim(
        *shlex.split(words.format(**{k: shlex.join(v) for k, v in known.items()}))
    )
    assert (status, out, err.count("\n"), os.listdir()) == (2, "", 1, [])
    assert message in err


def test_a_port_in_use(recorded, gridtrim):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, err = gridtrim("serve", *recorded.model, "--port", taken.getsockname()[1])
    assert status == 2 and "choose another --host or --port" in err


def test_localhost_is_loopback():
    listen = ListenConfig(HttpSettings(host="localhost", port=0))
    with listen.listener:
        assert listen.is_local and listen.url.startswith("http://127.0.0.1:")


def test_a_failed_run_leaves_the_earlier_results(recorded, gridtrim, tmp_path):
    out, broken = tmp_path / "results.jsonl", tmp_path / "broken.jsonl"
    broken.write_text(recorded.file.read_text() + "{\n")
    assert gridtrim(*recorded.replay, "--out", out)[:2] == (0, "")
    before = out.read_text()
    status, _, err = gridtrim(*recorded.replay, "--snapshots", broken, "--out", out)
    assert status == 2 and f"broken.jsonl, line {len(broken.read_text().splitlines())}:" in err
    assert (out.read_text(), before.count("\n")) == (before, 7)
    assert set(tmp_path.iterdir()) == {out, broken}


def test_a_pipe_in_and_a_reader_that_stops_early(recorded):
    command = shlex.join([*GRIDTRIM, *recorded.replay, "--snapshots", "/dev/stdin", "--out", "-"])
    done = subprocess.run(
        f"{command} | head -c 22", shell=True, input=recorded.file.read_bytes(), capture_output=True
    )
    assert (done.stdout, done.stderr) == (b'{"grid":"case_ieee30",', b"")


def test_simulate_prints_the_command_that_estimates_it(gridtrim, tmp_path):
    words = "simulate", "example", "--out", tmp_path / "a b", "--frames", 3, "--faults", "gross"
    assert gridtrim(*words)[0] == 0
    status, out, _ = gridtrim(*words)
    assert status == 0 and "3 simulated frames" in out
    assert "frames: 3," in gridtrim(*shlex.split(out.splitlines()[-1])[1:])[1]


def test_simulate_substations_names_the_wrong_breaker(gridtrim, tmp_path):
    words = "simulate", "example", "--out", tmp_path, "--frames", 6, "--substations"
    (tmp_path / "network.json").write_text("mine")
    assert gridtrim(*words)[0] == 2
    status, out, _ = gridtrim(*words, "--force")
    assert status == 0 and f"estimate {tmp_path / 'network.json'} " in out
    truth = json.loads((tmp_path / "truth.jsonl").read_text().splitlines()[-1])
    (wrong,) = truth["wrong_statuses"]
    assert (wrong["element_type"], wrong["reported"]) == ("switch", "open")
    assert [wrong["point"]] == truth["bad"] and [wrong["element"]] == truth["switches"]
    assert f'"{wrong["name"]}"' in (tmp_path / "network.json").read_text()


def test_simulate_spares_real_files(gridtrim, tmp_path):
    (tmp_path / "points.csv").write_text("mine")
    assert gridtrim("simulate", "example", "--out", tmp_path)[0] == 2
    assert (tmp_path / "points.csv").read_text() == "mine"


def test_the_demo_on_a_real_nats_server():
    words = ["demo", "--frames", "4", "--scan-s", "0.5", "--port", "0"]
    out = subprocess.run([*GRIDTRIM, *words], capture_output=True, text=True, check=True).stdout
    assert "case118" in out and "real nats-server" in out and "http://127.0.0.1:" in out
    assert out.count("planted: ") == 4 and "caught 3 of 3 bad meters, 0 good ones blamed" in out


def test_the_demo_with_neither_a_nats_server_nor_the_cases():
    code = (
        f"import sys, {demo.__name__} as demo; demo.find_spec = lambda name: None;"
        "from gridtrim.service.cli import main; sys.exit(main())"
    )
    words = ["demo", "--frames", "50", "--scan-s", "0.02", "--port", "0"]
    bare = os.environ | {"PATH": ""}
    done = subprocess.run(
        [sys.executable, "-c", code, *words], env=bare, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr, done.stdout.count("planted: ")) == (0, "", 50)
    assert "using the example grid" in done.stdout and "runs in process" in done.stdout
