"""A service in this process, with its HTTP client."""

import httpx
from anyio.from_thread import start_blocking_portal

from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import FrameSettings, HttpSettings
from gridtrim.service.api.listener import ListenConfig
from gridtrim.service.app.lifecycle import running
from gridtrim.service.live.data_directory import temporary_data_directory
from gridtrim.service.live.service import Service
from gridtrim.service.model import load_model
from service.support import PATIENCE_S, eventually, metrics_of


class Api:
    """A running service, and an HTTP client that feeds and reads it."""

    def __init__(
        self, stack, recorded, directory=None, points=None, calibration=None, history=None, **http
    ):
        def read():
            return load_model(
                recorded.case, points or recorded.points_file, calibration=calibration
            )

        self._recorded, directory = (
            recorded,
            directory or stack.enter_context(temporary_data_directory()),
        )
        settings = EstimatorSettings(), FrameSettings(wait_s=0)
        self.service = Service(read(), *settings, 1e6, directory, read, history=history)
        listen = ListenConfig(HttpSettings(port=0, **http))
        self.url, portal = listen.url, stack.enter_context(start_blocking_portal())
        stack.enter_context(portal.wrap_async_context_manager(running(self.service, listen)))
        self.http = stack.enter_context(
            httpx.Client(base_url=self.url, timeout=PATIENCE_S, trust_env=False)
        )

    def post(self, number):
        return self.http.post("/v1/snapshots", json=self._recorded.snapshots[number])

    def feed(self, *numbers):
        for number in numbers:
            self.post(number)
            time = self._recorded.snapshots[number][0]["time"]
            eventually(lambda time=time: self.get("/v1/warnings").get("time") == time)

    def get(self, path, **query):
        return self.http.get(path, params=query).json()

    def metrics(self):
        return metrics_of(self.http.get("/metrics").text)
