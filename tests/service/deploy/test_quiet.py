"""An hour of a simulated SCADA feed, through the service and Prometheus's rules."""

import asyncio
import re
import subprocess
from collections import defaultdict

import pytest
import yaml

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.simulator import SCAN_S, Simulator
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import STALE_SCANS, FrameSettings
from gridtrim.service.live import intake
from gridtrim.service.live.data_directory import temporary_data_directory
from gridtrim.service.live.service import Service
from gridtrim.service.model import make_model
from gridtrim.service.results.json_text import dumps
from service.deploy.stack import DEPLOY
from service.support import PATIENCE_S, tool

RULES = DEPLOY / "prometheus/alerts.yml"
WATCHED = set(re.findall(r"gridtrim_\w+", RULES.read_text()))
TARGET = 'job="gridtrim",instance="a"'
LAST_ESTIMATE = "gridtrim_last_estimate_timestamp_seconds"
HOUR = round(3600 / SCAN_S)


@pytest.fixture(autouse=True)
def frames_close_at_once(monkeypatch):
    monkeypatch.setattr(intake, "TICK_S", 0.001)


async def scraped(simulator, frames, settings):
    """The series that the rules read, with one sample after each frame."""
    model, series = make_model("g", simulator.network, simulator.points), defaultdict(list)
    results = asyncio.Queue()
    with temporary_data_directory() as directory:
        service = Service(model, settings, FrameSettings(wait_s=0), STALE_SCANS * SCAN_S, directory)
        service.publisher.subscribe(results.put_nowait)
        async with service.running():
            for _ in range(frames):
                scan = simulator.scan()
                await service.post(dumps(simulator.snapshots(scan)))
                result = await asyncio.wait_for(results.get(), PATIENCE_S)
                assert result.frame.time == scan.frame.time
                text = service.metrics.exposition().decode()
                for name, labels, value in re.findall(r"^(\w+)\{(.*)\} (\S+)$", text, re.MULTILINE):
                    if name in WATCHED:
                        series[name, labels].append(value)
    return series


def on_the_feeds_clock(stamps):
    """The wall time of each estimate becomes that of the scrape which first saw it."""
    first_seen = {"0.0": -1e9}
    return [str(first_seen.setdefault(stamp, k * SCAN_S)) for k, stamp in enumerate(stamps)]


def alerts_fired(folder, simulator, frames, **settings):
    series = asyncio.run(scraped(simulator, frames, EstimatorSettings(workers=1, **settings)))
    series["up", 'grid="g"'] = ["1"] * frames
    series[LAST_ESTIMATE, 'grid="g"'] = on_the_feeds_clock(series[LAST_ESTIMATE, 'grid="g"'])
    inputs = [
        {"series": f"{name}{{{labels},{TARGET}}}", "values": " ".join(values)}
        for (name, labels), values in series.items()
    ]
    ever = 'count by (alertname) (count_over_time(ALERTS{alertstate="firing"}[1d]))'
    expectations = [{"expr": ever, "eval_time": f"{(frames - 1) * SCAN_S:.0f}s"}]
    scan = f"{SCAN_S:.0f}s"
    test = {"interval": scan, "input_series": inputs, "promql_expr_test": expectations}
    document = {"rule_files": [str(RULES)], "evaluation_interval": scan, "tests": [test]}
    (file := folder / "quiet.yml").write_text(yaml.safe_dump(document))
    done = subprocess.run([tool("promtool"), "test", "rules", file], capture_output=True, text=True)
    fired = set(re.findall(r'alertname="(\w+)"', done.stdout + done.stderr))
    assert bool(done.returncode) == bool(fired), done.stdout + done.stderr
    return fired


def feed():
    return Simulator(load_network("case118"), feed="scada")


def test_an_hour_with_no_fault_fires_no_alert(tmp_path):
    assert alerts_fired(tmp_path, feed(), HOUR) == set()


@pytest.mark.parametrize(
    ("fault", "alert"), [("rtu_zero", "GridtrimRtuFailed"), ("false_open", "GridtrimWrongStatus")]
)
def test_a_fault_fires_its_alert(tmp_path, fault, alert):
    simulator = feed()
    simulator.plant(fault)
    assert alert in alerts_fired(tmp_path, simulator, 10)
