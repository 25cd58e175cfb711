"""The readings of taps and switched shunts set their parameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.frame import Frame, ManualEntries, Quality
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import MAGNITUDE
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates, with_corrections
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.problem.thresholds import ALLOWED
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask

MOVED = 0.002  # of a ratio: under half of the finest usual step, 0.00625
OFF_POSITION = 0.25  # steps between a reading and a position, beyond which it names none
# How far a shunt's voltage may be from the last estimate of it, or else from nominal.
VOLTS_DOUBT, UNKNOWN_VOLTS_DOUBT = 0.005, 0.1


class TapReadings(NamedTuple):
    """Of each of the parameter table's readers."""

    reading: Floats  # in per unit or steps; NaN if there is none
    value: Floats  # of its parameter
    usable: Mask  # the equipment can have that value
    gain: Floats  # the reading over the value: the square of the voltage for a shunt's Mvar, else 1
    noise: Floats  # of the value from a shunt's Mvar: what the meter and the voltage allow; else 0


def shunt_volts(model: GridModel, prepared: PreparedFrame, state: Floats) -> Floats:
    """The estimated voltage at each reader, or NaN."""
    table = model.parameters
    bus = prepared.topology.partition.bus_of_node[table.nodes[table.read, 0]]
    return np.where(prepared.observability.island[bus] >= 0, state[bus, MAGNITUDE], np.nan)


def metered_volts(model: GridModel, frame: Frame) -> Floats:
    """The same from the voltage meters of its bus, for a frame that has no estimate before it."""
    points, count = model.points, len(model.network.buses.id)
    volts = points.scaled(frame.values) * points.per_unit
    at = np.flatnonzero((points.kind == Kind.VM) & (abs(volts - 1) < 2 * UNKNOWN_VOLTS_DOUBT))
    with np.errstate(invalid="ignore"):
        bus = model.point_bus[at]
        mean = np.bincount(bus, volts[at], count) / np.bincount(bus, minlength=count)
    return np.asarray(mean[model.point_bus[model.parameters.readers]])


def tap_readings(model: GridModel, frame: Frame, volts: Floats) -> TapReadings:
    table, points = model.parameters, model.points
    at, is_mvar = table.readers, points.kind[table.readers] == Kind.Q_SHUNT
    reading = points.scaled(frame.values[at], at) * points.per_unit[at]
    reading[(frame.quality[at] == Quality.INVALID) | np.isinf(reading)] = np.nan
    gain = np.where(is_mvar & (volts > 0), volts**2, 1.0)
    steps, last = reading - table.first_position, table.at_position.shape[1] - 1
    is_listed = (abs(steps - np.round(steps)) <= OFF_POSITION) & (steps > -1 / 2) & (steps < last)
    listed = table.at_position[
        np.arange(len(at)), np.where(is_listed, np.round(steps), last).astype(int)
    ]
    value = np.where(np.isnan(table.first_position), reading / gain, listed)
    doubt = np.where(np.isnan(volts), UNKNOWN_VOLTS_DOUBT, VOLTS_DOUBT)
    sigma = np.fmax(points.sigma[at] * points.per_unit[at], points.sigma_share[at] * abs(reading))
    noise = np.where(is_mvar, ALLOWED * sigma + 2 * doubt * abs(value), 0.0)
    slack = np.maximum(table.step[table.read] / 2, MOVED) + noise
    usable = (value > table.low[table.read] - slack) & (value < table.high[table.read] + slack)
    return TapReadings(reading, value, usable, gain, noise)


def as_readings(model: GridModel, values: Floats, gain: Floats) -> Floats:
    """What each reader would send, in per unit or steps, with its parameter at this value."""
    table = model.parameters
    apart = np.nan_to_num(abs(table.at_position - values[:, None]), nan=np.inf)
    nearest = table.first_position + apart.argmin(axis=1)
    return np.where(np.isnan(nearest), values * gain, nearest)


def has_same_readings(model: GridModel, frame: Frame, before: Frame) -> bool:
    if not len(at := model.parameters.readers):
        return True
    is_same = frame.values[at].tobytes() == before.values[at].tobytes()
    return is_same and not np.count_nonzero(frame.quality[at] != before.quality[at])


def with_readings(
    model: GridModel, frame: Frame, estimates: ParameterEstimates, volts: Floats
) -> ParameterEstimates:
    """A tap that has no usable reading stays where it was. One that moves loses its correction."""
    table, found = model.parameters, tap_readings(model, frame, volts)
    given, is_listed = estimates.given[table.read], ~np.isnan(table.first_position)
    value = np.where(is_listed, found.value, table.position(table.read, found.value))
    value = np.where(abs(found.value - given) < found.noise, given, value)[found.usable]
    read, noise = table.read[found.usable], found.noise[found.usable]
    # Of several readings, a position before a power, and then the nearest to the value in use.
    order = np.lexsort((abs(value - estimates.used[read]), noise > 0))
    read, first = np.unique(read[order], return_index=True)
    if np.allclose(value := value[order[first]], estimates.given[read], rtol=0, atol=1e-9):
        return estimates
    return _with_given(model, estimates, read, value)


def with_entered_taps(
    model: GridModel, entries: ManualEntries, before: ManualEntries, estimates: ParameterEstimates
) -> ParameterEstimates:
    """A tap whose entry has ended goes back to where the file has it."""
    if entries.taps == before.taps:
        return estimates
    values = {at: float(model.parameters.file[at]) for at, _ in before.taps} | dict(entries.taps)
    return _with_given(model, estimates, np.array(list(values)), np.array(list(values.values())))


def _with_given(
    model: GridModel, estimates: ParameterEstimates, parameters: Ints, values: Floats
) -> ParameterEstimates:
    table, given = model.parameters, estimates.given.copy()
    given[parameters] = values
    moved = abs(given - estimates.given) > MOVED
    findings = tuple(finding for finding in estimates.findings if not moved[finding.parameter])
    return with_corrections(
        table, replace(estimates, given=given), findings, model.settings.parameters
    )
