"""The demo, when the service is slow."""

import asyncio
import threading

import pytest

from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import FrameSettings, HttpSettings
from gridtrim.service.api.listener import ListenConfig
from gridtrim.service.app.demo import runner
from gridtrim.service.live.data_directory import temporary_data_directory
from gridtrim.service.live.service import Service
from gridtrim.service.model import make_model
from gridtrim.service.pipeline.pipeline import Pipeline
from service.support import PATIENCE_S

SCAN_S = 0.25


@pytest.fixture
def play(recorded, monkeypatch):
    def run(frames, slow):
        """Each frame's first word. The slow frame is solved only once the demo has given up."""
        said, may_solve, step = {}, threading.Event(), Pipeline.step

        def expect(number):
            monkeypatch.setattr(runner, "RESULT_S", 0 if number == slow else PATIENCE_S)
            (may_solve.clear if number == slow else may_solve.set)()

        def say(line):
            number, word = line.split()[:2]
            if number.isdigit():
                said[int(number)] = word
                expect(int(number) + 1)

        def held_step(*arguments):
            may_solve.wait(PATIENCE_S)
            return step(*arguments)

        monkeypatch.setattr(Pipeline, "step", held_step)
        expect(1)
        simulator = Simulator(recorded.network, scan_s=SCAN_S)
        model = make_model("g", simulator.network, simulator.points)
        with temporary_data_directory() as directory:
            settings = EstimatorSettings(), FrameSettings(scan_s=SCAN_S)
            demo = runner.DemoRunner(
                Service(model, *settings, 1e6, directory), simulator, SCAN_S, say
            )
            asyncio.run(demo.run(frames, ListenConfig(HttpSettings(port=0)), None))
        return said

    return run


def test_a_slow_frame_is_skipped_and_the_demo_goes_on(play):
    assert play(4, slow=2) == {1: "planted:", 2: "skipped:", 3: "planted:", 4: "planted:"}


def test_a_demo_with_no_result_at_all_fails(play):
    with pytest.raises(GridtrimError, match="no result for any frame"):
        play(1, slow=1)
