"""The meters' health as a field crew needs it: with each one's place, unit and period."""

from collections.abc import Iterable

from gridtrim.engine.formats.elements import names_of
from gridtrim.engine.measurements.points import Target
from gridtrim.schemas.points import ENDS
from gridtrim.schemas.times import format_time
from gridtrim.service.api.spreadsheets import csv_file
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.rows import Row

_HEADER = (
    "point", "rtu", "substation", "bus", "bus name", "equipment", "end", "kind", "unit",
    "sigma (unit)", "mean error (unit)", "rms error (unit)", "worst error (unit)",
    "rms error (sigmas)", "left out (%)", "has a reading (%)", "last cause", "since", "until",
)  # fmt: skip


def work_list(model: LoadedModel, meters: Iterable[Row], since: float, until: float) -> bytes:
    """A meter whose sigma follows its reading has its errors in sigmas alone."""
    points, network = model.points, model.network
    buses, period = network.buses, [format_time(each // 1) for each in (since, until)]
    names = {target: names_of(network, target) for target in Target}

    def times(value: float | None, factor: float | None) -> float | None:
        return None if value is None or factor is None else float(f"{value * factor:.4g}")

    def cells(meter: Row) -> list[object]:
        row = model.point_rows[meter["point"]]
        bus, end = network.nodes.bus[model.point_nodes[row]], points.end[row]
        spread = float(points.sigma[row] ** 2 + points.deadband[row] ** 2 / 3) ** 0.5
        sigma = None if points.sigma_share[row] else spread
        return [
            *(meter["point"], meter["rtu"], buses.substation[bus] if buses.substation else ""),
            *(int(buses.id[bus]), buses.name[bus]),
            names[Target(points.target[row])][points.element[row]],
            *(ENDS[end] if end >= 0 else "", meter["kind"], points.unit[row], times(1, sigma)),
            *(times(meter[name], sigma) for name in ("mean", "rms", "worst")),
            times(meter["rms"], 1),
            *(times(meter[name], 100) for name in ("outlier_share", "availability")),
            *(meter["last_cause"], *period),
        ]

    return csv_file(_HEADER, map(cells, meters))
