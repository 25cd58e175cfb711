import re
import subprocess
from pathlib import Path

import pytest

from gridtrim.service.intake.buffer import Tally
from gridtrim.service.live.metrics import Metrics
from service.support import metrics_of, tool

ROOT = Path(__file__).parents[2]
EXPORTED = {
    key.split()[0] for key in metrics_of(Metrics("g", Tally()).exposition().decode())
}


@pytest.mark.parametrize("words", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool(words):
    subprocess.run([tool("promtool"), *words.split()], cwd=ROOT / "deploy/prometheus", check=True)


def named_in(path):
    return set(re.findall(r"gridtrim_\w+", (ROOT / path).read_text()))


def test_the_alerts_use_metrics_that_exist():
    assert {"gridtrim_breakdown"} < named_in("deploy/prometheus/alerts.yml") <= EXPORTED


def test_the_manual_lists_every_metric():
    families = {re.sub("_(bucket|count|sum)$", "", name) for name in EXPORTED}
    assert named_in("docs/api.md") == families
