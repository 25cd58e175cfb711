"""Find the channels that addresses name, and give their values and qualities."""

import cmath
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gridtrim.schemas.snapshots import Quality
from gridtrim.service.gateways.addresses import folded
from gridtrim.service.gateways.c37118.frames import Configuration, Pmu, PmuData
from gridtrim.service.gateways.link import Sample

_DATA_ERROR, _NOT_SYNCHRONISED, _SORTED_BY_ARRIVAL, _MODIFIED = 0xC000, 0x2000, 0x1000, 0x0200
CONFIGURATION_CHANGE = 0x0400
# The time error's codes for up to 100 microseconds, which is 2 degrees, and for more.
_LOOSE_TIME, _BAD_TIME = 4, 5
_TURN = cmath.rect(1, 2 * math.pi / 3)


class Channel(NamedTuple):
    """An address, and where its value is in a data frame."""

    address: str
    pmu: int
    positions: tuple[int, ...]  # one phasor, three phases, or one of the analogs and digitals
    part: str
    kind: str

    def sample(self, pmus: list[PmuData]) -> Sample:
        data = pmus[self.pmu]
        if self.part == "value":
            value = (*data.analogs, *data.digitals)[self.positions[0]]
        else:
            phases = [data.phasors[at] * _TURN**k for k, at in enumerate(self.positions)]
            phasor = sum(phases) / len(phases)  # of three, the positive sequence
            value = abs(phasor) * (math.sqrt(3) if self.part == "line_magnitude" else 1)
            if self.part == "angle":  # a dead line has none
                value = math.degrees(cmath.phase(phasor)) if value else math.nan
        if not math.isfinite(value):
            return self.address, None, "invalid", self.kind
        return self.address, value, quality_of(data.status, self.part == "angle"), self.kind


def quality_of(status: int, is_angle: bool) -> Quality:
    """A magnitude needs no good clock."""
    time_error = status >> 6 & 7 if is_angle else 0
    is_untimed = is_angle and status & (_NOT_SYNCHRONISED | _SORTED_BY_ARRIVAL)
    if status & _DATA_ERROR or is_untimed or time_error >= _BAD_TIME:
        return "invalid"
    if status & _MODIFIED:
        return "substituted"
    return "suspect" if time_error == _LOOSE_TIME else "good"


def find_channels(
    config: Configuration, addresses: Iterable[str]
) -> tuple[list[Channel], list[str]]:
    """The channels, and the addresses that name none, or more than one."""
    pmus: dict[int, list[int]] = {}
    for at, pmu in enumerate(config.pmus):
        pmus.setdefault(pmu.idcode, []).append(at)
    found, unknown = [], []
    for address in addresses:
        idcode, _, rest = address.partition("/")
        name, _, part = rest.rpartition("/")
        places = pmus.get(int(idcode), [])
        if len(places) == 1 and (positions := _positions(config.pmus[places[0]], name, part)):
            kind = _kind(config.pmus[places[0]], positions[0], part)
            found.append(Channel(address, places[0], positions, part, kind))
        else:
            unknown.append(address)
    return found, unknown


def all_addresses(config: Configuration) -> Iterator[str]:
    """A channel whose name is blank or repeated goes by its number."""
    for pmu in config.pmus:
        for part in "magnitude", "angle", "value":
            names = _names(pmu, part)
            for at, name in enumerate(names):
                is_own = name and names.count(name) == 1 and not name.startswith("#")
                yield f"{pmu.idcode}/{name if is_own else f'#{at + 1}'}/{part}"


def _names(pmu: Pmu, part: str) -> list[str]:
    names = (*pmu.analogs, *pmu.digitals) if part == "value" else pmu.phasors
    return [re.sub(" ?/ ?", "/", folded(name)) for name in names]


def _positions(pmu: Pmu, name: str, part: str) -> tuple[int, ...]:
    names = _names(pmu, part)
    places = {each: at for at, each in enumerate(names) if names.count(each) == 1}
    places |= {f"#{at + 1}": at for at in range(len(names))}
    if name in places:
        return (places[name],)
    phases = [places.get(phase.strip(), -1) for phase in name.split("+")]
    is_three_phase = part != "value" and len(phases) == len(set(phases) - {-1}) == 3
    return tuple(phases) if is_three_phase else ()


def _kind(pmu: Pmu, position: int, part: str) -> str:
    if part == "value":
        return "analog" if position < len(pmu.analogs) else "digital"
    quantity, unit = ("current", "A") if pmu.is_current(position) else ("voltage", "V")
    return f"{quantity}, {'deg' if part == 'angle' else unit}"
