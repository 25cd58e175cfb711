"""Convert a PSS/E transformer to pi sections, whichever units its codes CW, CZ and CM choose."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from gridtrim.engine.formats.imports.psse.records import Record
from gridtrim.engine.formats.imports.sections import PiSection, Positions
from gridtrim.schemas.network import MAX_POSITIONS

PAIRS = ("1_2", "2_3", "3_1")
RATIO_CODES, SHIFT_CODES = (0, 1, 2, 4), (3, 5)  # of COD, which says what RMA and RMI limit
RATIO_TABLE_SPAN = 0.5, 1.5  # a correction table that reaches beyond this is one of angles


class CorrectionTables:
    """The factors by which a tap changes its transformer's impedance."""

    def __init__(self, points: list[Record]) -> None:
        self._tables: dict[int, list[tuple[float, complex]]] = defaultdict(list)
        for point in points:
            if factor := point.pair("refact", "imfact"):
                self._tables[point.integer("itable", None)].append((point.number("tap"), factor))

    def factor(self, record: Record, winding: int, ratio: float, shift_deg: float) -> complex:
        if not (number := record.integer(field := f"tab{winding}")):
            return 1.0
        if number not in self._tables:
            raise record.error(f"impedance correction table {number} is not in the file", field)
        taps, factors = zip(*sorted(self._tables[number], key=lambda p: p[0]), strict=True)
        is_of_angles = abs(record.integer(f"cod{winding}")) in SHIFT_CODES
        is_of_angles |= taps[0] < RATIO_TABLE_SPAN[0] or taps[-1] > RATIO_TABLE_SPAN[1]
        return complex(np.interp(shift_deg if is_of_angles else ratio, taps, factors))


class Transformer:
    """One record, with its buses' base voltages. Windings count from 1."""

    def __init__(
        self, record: Record, kv: list[float], base_mva: float, tables: CorrectionTables
    ) -> None:
        self._record, self._kv, self._base_mva, self._tables = record, kv, base_mva, tables
        self._windings = range(1, len(kv) + 1)
        self._cw, self._cz = record.code("cw", range(1, 4)), record.code("cz", range(1, 4))
        self._pairs = [self._impedance(pair) for pair in PAIRS[: 1 if len(kv) == 2 else 3]]

    def sections(self) -> list[PiSection]:
        """One from the first bus to the second, or one from each of three to the star point."""
        record, taps = self._record, []
        for k in self._windings:
            volts = record.positive(f"windv{k}", self._kv[k - 1] if self._cw == 2 else 1.0)
            taps.append((self._ratio(k, volts), record.number(f"ang{k}")))
        sections = self._at(taps)
        for leg, pi in enumerate(sections):
            positions = self._positions(leg + 1, *taps[leg])
            moved = tuple(self._at([*taps[:leg], tap, *taps[leg + 1 :]])[leg] for tap in positions)
            rates = [record.number(f"wdg{leg + 1}rate{k}") for k in (1, 2)]
            sections[leg] = replace(
                pi,
                rating_mva=rates[0],
                emergency_mva=rates[1],
                tap_changers=(Positions(1, moved),) if moved else (),
            )
        # The magnetising branch is at the first bus, before the ratio.
        sections[0] = replace(sections[0], at_from=self._magnetising() * sections[0].ratio ** 2)
        return sections

    def _nominal(self, winding: int) -> float:
        """The winding's nominal voltage, in per unit of its bus's."""
        kv, nominal = self._kv[winding - 1], self._record.positive(f"nomv{winding}", 0.0)
        return nominal / kv if nominal and kv else 1.0

    def _ratio(self, winding: int, value: float) -> float:
        if self._cw != 2:
            return value * (self._nominal(winding) if self._cw == 3 else 1.0)
        if not self._kv[winding - 1]:
            raise self._record.error("CW = 2 gives kV, and needs the base voltages of its buses")
        return value / self._kv[winding - 1]

    def _impedance(self, pair: str) -> complex:
        record = self._record
        r, x = record.number(f"r{pair}"), record.number(f"x{pair}", None)
        if self._cz == 1:
            return complex(r, x)
        rating = record.positive(f"sbase{pair}", self._base_mva)
        if self._cz == 3:  # the load loss in W, and the size of the impedance
            if (r := r / 1e6 / rating) > abs(x):
                raise record.error("the load loss is more than the impedance allows", f"r{pair}")
            x = math.copysign(math.sqrt(max(x**2 - r**2, 0.0)), x)
        return complex(r, x) * self._base_mva / rating

    def _magnetising(self) -> complex:
        record = self._record
        if record.code("cm", range(1, 3)) == 1:
            return record.pair("mag1", "mag2")
        g = record.number("mag1") / 1e6 / self._base_mva  # from the no-load loss in W
        size = record.number("mag2") * record.positive("sbase1_2", self._base_mva) / self._base_mva
        return complex(g, -math.sqrt(max(size**2 - g**2, 0.0))) / self._nominal(1) ** 2

    def _at(self, taps: list[tuple[float, float]]) -> list[PiSection]:
        """With each winding at this ratio and angle."""
        if len(taps) == 2:
            (ratio, shift), (second, _) = taps
            z = self._pairs[0] * self._factor(1, ratio, shift) * second**2
            return [PiSection(z, ratio=ratio / second, shift_deg=shift)]
        factors, pairs = [self._factor(k, *tap) for k, tap in enumerate(taps, 1)], self._pairs
        if self._record.integer("zcod"):  # the tables apply between buses, and not to windings
            pairs, factors = [z * f for z, f in zip(pairs, factors, strict=True)], [1.0] * 3
        return [
            PiSection((sum(pairs) / 2 - pairs[(k + 1) % 3]) * factors[k], 0j, 0j, *taps[k])
            for k in range(3)
        ]

    def _factor(self, winding: int, ratio: float, shift: float) -> complex:
        return self._tables.factor(self._record, winding, ratio / self._nominal(winding), shift)

    def _positions(self, winding: int, ratio: float, shift: float) -> list[tuple[float, float]]:
        """NTP positions from RMI to RMA. A range that does not hold the tap is a placeholder."""
        record, code = self._record, abs(self._record.integer(f"cod{winding}"))
        low, high = record.number(f"rmi{winding}"), record.number(f"rma{winding}")
        if not (low < high and 1 < (count := record.integer(f"ntp{winding}", 33)) <= MAX_POSITIONS):
            return []
        values = np.linspace(low, high, count).tolist()
        if code in SHIFT_CODES:
            return [(ratio, value) for value in values]
        ratios = [self._ratio(winding, value) for value in values]
        holds = (
            code in RATIO_CODES and 0 < ratios[0] <= ratio * 1.001 and ratio <= ratios[-1] * 1.001
        )
        return [(value, shift) for value in ratios] if holds else []
