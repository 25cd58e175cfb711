import os
from contextlib import ExitStack

import pytest

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.warmup import compile_kernels
from gridtrim.service.app.demo.server import nats_server
from gridtrim.service.cli import main
from service.local import Api
from service.support import Recorded, tool


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    for name in [name for name in os.environ if name.startswith("GRIDTRIM_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """The estimator sees through many a mass of errors, so this finds one that overwhelms it."""
    faults = ["clean", "rtu_zero", "clean", "switching", "clean", "overwhelm", "clean"]
    compile_kernels()  # once, for every process that the tests start
    for seed in range(40):
        found = Recorded(tmp_path_factory.mktemp("recorded"), "case_ieee30", faults, seed)
        if len(found.bad(faults.index("rtu_zero"))) < 3:  # an RTU that reads about zero anyway
            continue
        with Estimator(found.network, found.points) as estimator:
            statuses = [estimator.step(scan.frame).status for scan in found.scans]
        if statuses[faults.index("overwhelm")] == "breakdown":
            return found
    pytest.fail("no planted fault gave a breakdown")


@pytest.fixture
def nats_url():
    with nats_server(tool("nats-server")) as url:
        yield url


@pytest.fixture
def gridtrim(capfd):
    def run(*words):
        """The exit status, standard output and standard error."""
        return main([str(word) for word in words]), *capfd.readouterr()

    return run


@pytest.fixture
def api(recorded, request):
    """Its parameter, if any, is the HTTP settings."""
    with ExitStack() as stack:
        yield Api(stack, recorded, **getattr(request, "param", {}))
