"""A simulated grid whose results go to a history, on a clock that the test sets."""

from contextlib import closing
from dataclasses import replace

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import HistorySettings
from gridtrim.schemas.operation import Override
from gridtrim.service.api.history_queries import EventQuery
from gridtrim.service.history.database import open_to_read
from gridtrim.service.history.entry import make_entry
from gridtrim.service.history.recent import RecentFrames
from gridtrim.service.history.writer import HistoryWriter
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.model import make_model
from gridtrim.service.pipeline.pipeline import Pipeline

STALE_S = 10


def override(action, target, closed=None):
    times = {"since": "2026-01-05T08:00:00.123456Z", "expires": "2036-01-05T08:00:00Z"}
    return Override(id=target, action=action, target=target, closed=closed, reason="work", **times)


class Staged:
    """A simulator, its pipeline and a history writer, with the test's clock."""

    def __init__(self, folder, case="case14", substations=False, **settings):
        network = expand(load_network(case)) if substations else load_network(case)
        self.simulator = Simulator(network, seed=1)
        self.model = make_model(case, network, self.simulator.points)
        self.pipeline, self.recent = (
            Pipeline(self.model, EstimatorSettings(workers=1)),
            RecentFrames(),
        )
        self.folder, self.settings, self.now = folder, HistorySettings(**settings), 1.8e9
        self.restart()

    def restart(self):
        """As after a kill: the old writer has no last word."""
        self.writer = HistoryWriter(self.folder, self.settings, STALE_S)

    def estimate(self, fault="clean", overrides=(), **changes):
        self.simulator.plant(fault)
        frame = replace(self.simulator.scan().frame, **changes)
        closed = ClosedFrame(frame=frame, rewinds=0, skew={}, live_rtus=0)
        result = self.pipeline.step(closed, overrides)
        self.entry = make_entry(result, self.recent.add(result), self.now)
        return result

    def write(self, after_s=2, **changes):
        self.now += after_s
        self.writer.write([self.entry._replace(recorded=self.now, **changes)], self.now)

    def step(self, *fault, **changes):
        result = self.estimate(*fault, **changes)
        self.write()
        return result

    def events(self, **query):
        with closing(open_to_read(self.folder)) as db:
            cases = {case.name for case in self.writer.case_store.cases()}
            return EventQuery(**query).answer(db, cases).events
