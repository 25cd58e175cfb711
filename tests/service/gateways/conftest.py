import pytest

from gridtrim.service.app.demo.server import nats_server
from service.support import tool


@pytest.fixture
def nats_url(tmp_path):
    with nats_server(tool("nats-server"), -1, "--jetstream", "--store_dir", str(tmp_path)) as url:
        yield url
