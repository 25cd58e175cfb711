"""Estimate a pandapower network from its own table of measurements."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridtrim.engine.formats.imports.pandapower.conventions import as_pandapower_reads
from gridtrim.engine.formats.imports.pandapower.documents import is_pandapower_net, net_document
from gridtrim.engine.formats.imports.pandapower.measurements import measured_points
from gridtrim.engine.formats.imports.pandapower.network import import_pandapower
from gridtrim.engine.formats.measurement_files import TIME, points_table
from gridtrim.engine.formats.memory_models import wrong_type
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.points import points_of_table
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.runtime.wording import listed
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import parse_time
from gridtrim.service.intake.scans import ScanBuffer
from gridtrim.service.library.arguments import LibrarySettings, checked_settings, model_of, warn
from gridtrim.service.library.pandapower_results import fill_results
from gridtrim.service.library.result import FrameEstimate
from gridtrim.service.library.scan_values import ScanReader
from gridtrim.service.pipeline.pipeline import Pipeline


def estimate_pandapower(
    net: Any, *, like_pandapower: bool | None = None, **settings: Any
) -> FrameEstimate:
    """Estimate from `net.measurement`, and fill `net.res_bus_est` and its kin.

    `net.res_measurement_est` gets each measurement's estimate and verdict. The settings are those
    of `gridtrim.estimate`. With `like_pandapower`, which is the default for `method="wls"` alone,
    the measurements are read as `pandapower.estimation.estimate` reads them.
    """
    if not is_pandapower_net(net):
        raise wrong_type(net, "net", "a pandapower network; pandapower.from_json reads a file")
    options = checked_settings(LibrarySettings, settings)
    # Of an earlier power flow only the voltages count, as a start: the net may have changed since.
    inputs = {key: net[key] for key in net if key == "res_bus" or not key.startswith("res_")}
    imported = import_pandapower(net_document(inputs), Path("net"))
    left_out, passed_over = list[str](), list[str]()
    measured = list(measured_points(imported, left_out))
    is_like = options.method == "wls" if like_pandapower is None else like_pandapower
    if is_like:
        measured = as_pandapower_reads(measured, imported, passed_over)
    if all(point.measurement is None for point in measured):
        cause = "it has no row that can be used; add some with pandapower.create_measurement"
        raise InputError(cause, "net.measurement")
    if left_out:
        warn([f"Left out, since gridtrim has no such point: {listed(left_out)}"])
    if passed_over:
        warn([f"Left out as in pandapower, unless like_pandapower=False: {listed(passed_over)}"])
    points = points_of_table(points_table(measured), imported.network, Mistakes("net.measurement"))
    if is_like:
        points = replace(points, is_unsmoothed=points.kind == Kind.IM)
    model = model_of(imported.network, points, options)
    scan = ScanReader(model).read({point.point: point.value for point in measured}, None)
    frame = ScanBuffer(model.points, options).frame(parse_time(TIME), *scan)
    with closing(Pipeline(model, options)) as pipeline:
        if is_like and options.method == "wls":
            # A step is judged against the one before, which the near-exact rows make huge from a
            # cold start. That fit may stop 1e-6 pu short, and a second one finishes it.
            pipeline.step(frame)
        result = pipeline.step(frame)
    fill_results(net, imported, measured, result)
    return FrameEstimate(result)
