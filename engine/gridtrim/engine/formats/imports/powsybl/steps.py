"""The positions of a pypowsybl network's tap changers, its shunts' sections, and its ratings."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from gridtrim.engine.formats.imports.powsybl.tables import PowsyblNetwork, Row, or_zero
from gridtrim.engine.formats.imports.sections import PiSection, Positions

_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3"}
PERMANENT = -1  # as an acceptable duration


class TapSteps(NamedTuple):
    """A tap changer's present position, and the row of each."""

    present: int
    rows: dict[int, Row]

    def positions(self, pi: PiSection) -> Positions:
        """`pi` is at the present one. A step gives r and x as changes in per cent."""
        now, z = self.rows[self.present], pi.impedance

        def at(step: Row) -> PiSection:
            r, x = ((100 + or_zero(step[k])) / (100 + or_zero(now[k]) or 100) for k in "rx")
            shift = pi.shift_deg + now.get("alpha", 0.0) - step.get("alpha", 0.0)
            ratio = pi.ratio * now["rho"] / step["rho"] if step["rho"] > 0 else 0.0
            return replace(
                pi, impedance=complex(z.real * r, z.imag * x), ratio=ratio, shift_deg=shift
            )

        return Positions(min(self.rows), tuple(at(self.rows[k]) for k in sorted(self.rows)))


def tap_steps(powsybl: PowsyblNetwork) -> dict[tuple[str, str], list[TapSteps]]:
    """By the transformer's id, and the leg if it has three."""
    found: dict[tuple[str, str], list[TapSteps]] = defaultdict(list)
    for category in ("ratio", "phase"):
        rows: dict[tuple[str, str], dict[int, Row]] = defaultdict(dict)
        for step in powsybl.rows(f"{category}_tap_changer_steps"):
            rows[step["id"], _SIDES.get(step["side"], "")][step["position"]] = step
        for changer in powsybl.rows(f"{category}_tap_changers"):
            if changer["tap"] in rows[key := (changer["id"], _SIDES.get(changer["side"], ""))]:
                found[key].append(TapSteps(changer["tap"], rows[key]))
    return found


def shunt_sections(powsybl: PowsyblNetwork) -> dict[str, list[float]]:
    """Each shunt's susceptance in siemens, with no section in service, then one, and so on."""
    sections: dict[str, list[float]] = defaultdict(lambda: [0.0])
    for row in powsybl.rows("linear_shunt_compensator_sections"):
        sections[row["id"]] = [
            k * row["b_per_section"] for k in range(row["max_section_count"] + 1)
        ]
    for row in powsybl.rows("non_linear_shunt_compensator_sections"):
        sections[row["id"]].append(row["b"])
    return sections


def loading_limits(powsybl: PowsyblNetwork) -> dict[tuple[str, str, bool], Row]:
    """By id, side and whether it is temporary. Of those, the one that may last longest counts."""
    rows = powsybl.network.get_loading_limits().reset_index().to_dict("records")
    return {
        (row["element_id"], _SIDES.get(row["side"], ""), duration != PERMANENT): row
        for row in sorted(rows, key=lambda row: row["acceptable_duration"])
        if (duration := row["acceptable_duration"]) and 0 < row["value"] < 1e9
    }
