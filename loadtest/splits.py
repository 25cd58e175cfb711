"""What a bus split costs, beside building everything anew."""

from argparse import Namespace
from statistics import median
from time import perf_counter

from frames import middle, timed
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame, prepare_frame
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.service.app.process import tune_process
from report import Report, table

SHARE, SCAN_MS = 1 / 3, 2000


def _built(
    model: GridModel, frame: Frame, old: PreparedFrame | None
) -> tuple[PreparedFrame, float]:
    """Topology, rows, observability, ordering and the factor's pattern, and the ms they took."""
    start = perf_counter()
    prepared = prepare_frame(model, frame, old, None)
    _ = prepared.problem.layout.symbolic
    return prepared, 1e3 * (perf_counter() - start)


def split(options: Namespace, report: Report) -> None:
    """Each case is expanded into substations. A rebuild starts with nothing but the files."""
    rows = []
    for case in options.cases or ["case_ACTIVSg70k"]:
        simulator = Simulator(expand(load_network(case)), options.plan or "typical")
        model = GridModel(simulator.network, simulator.points, EstimatorSettings())
        frames = [(kind, simulator.scan().frame) for kind in ("first", "clean", "clean")]
        for _ in range(options.episodes or 3):
            for fault, kind in ("bus_split", "split"), ("clean", "merge"):
                simulator.plant(fault)
                frames.append((kind, simulator.scan().frame))
        tune_process()  # as a process that estimates does
        (whole, _), splits, rebuilds = _built(model, frames[0][1], None), [], []
        for frame in (frame for kind, frame in frames if kind == "split"):
            splits.append(_built(model, frame, whole)[1])
            rebuilds.append(_built(model, frames[0][1], None)[1])
        del whole
        timings, ms = timed(simulator, frames), (median(splits), median(rebuilds))
        kinds = "clean", "split", "merge", "first"
        rows.append((case, len(model.points.name), *ms, *(middle(timings[k]) for k in kinds)))
        report.at_most(f"{case}: split over rebuild", ms[0] / ms[1], round(SHARE, 3))
        slowest = max(each.total for each in timings["split"] + timings["merge"])
        report.at_most(f"{case}: slowest frame that splits or merges, ms", slowest, SCAN_MS)
        report.axes.plot(["split", "rebuild"], ms, "o", label=case)
    frames_ms = (f"{kind} frame" for kind in ("clean", "split", "merge", "first"))
    table(("case", "points", "split, ms", "rebuild", *frames_ms), rows)
    report.axes.set(ylabel="ms", ylim=0)
