"""The grid against its limits: violations, and the branches and buses that are nearest to one."""

import numpy as np

from gridtrim.engine.problem.estimate import BusQuality, ViolationKind
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.service.dashboard.network_map import file_ids
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import Row, limit_counts, violation_rows

RANKED, MAX_VIOLATIONS = 5, 40  # /v1/violations has all


def _highest(values: Floats) -> Ints:
    known = np.flatnonzero(~np.isnan(values))
    known = (
        known[np.argpartition(-values[known], RANKED)[:RANKED]] if len(known) > RANKED else known
    )
    return known[np.argsort(-values[known], kind="stable")]


def limits(result: FrameResult) -> Row:
    estimate, network, ids = result.estimate, result.model.network, file_ids(result)
    buses, loading, found = estimate.buses, estimate.branches.loading, estimate.violations
    is_good = buses.quality == BusQuality.GOOD
    volts = np.where(np.isin(ids, network.buses.id[network.is_star_point]), np.nan, buses.vm_pu)

    def branch(row: int) -> Row:
        is_sure = is_good[estimate.equipment().node_bus[network.branches.nodes[row]]]
        certain = (is_sure | ~estimate.branches.closed[row]).all()
        name = network.branches.name[row]
        return {"id": row + 1, "name": name, "value": loading[row], "certain": certain}

    def bus(row: int) -> Row:
        name = buses.labels.name[row]
        return {"id": ids[row], "name": name, "value": volts[row], "certain": is_good[row]}

    def ranked_buses(values: Floats) -> list[Row]:
        """A bus that has split stands once, with its more extreme part."""
        rows = _highest(values)
        return list(map(bus, rows[np.sort(np.unique(ids[rows], return_index=True)[1])].tolist()))

    listed = violation_rows(estimate, network, MAX_VIOLATIONS)
    for violation, row in zip(listed, found.row.tolist(), strict=False):
        if violation["element_type"] == "bus":
            violation["element"] = ids[row]
    is_overload = found.kind == ViolationKind.OVERLOAD
    return limit_counts(network) | {
        "violations": listed,
        "overloads": np.count_nonzero(found.certain & is_overload),
        "voltage_violations": np.count_nonzero(found.certain & ~is_overload),
        "uncertain": np.count_nonzero(~found.certain),
        "most_loaded": list(map(branch, _highest(loading).tolist())),
        "lowest_voltages": ranked_buses(-volts),
        "highest_voltages": ranked_buses(volts),
    }


def violation_marks(result: FrameResult) -> Row:
    found, ids = result.estimate.violations, file_ids(result)
    high, low = (found.kind == kind for kind in list(ViolationKind)[1:])
    return {
        "overloaded": found.element[found.kind == ViolationKind.OVERLOAD],
        "overvoltage": np.unique(ids[found.row[high]]),
        "undervoltage": np.unique(ids[found.row[low]]),
    }
