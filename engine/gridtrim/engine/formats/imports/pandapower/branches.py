"""Convert pandapower's lines, impedances and transformers to the pi sections that it solves."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from gridtrim.engine.formats.imports.pandapower.characteristics import Characteristics
from gridtrim.engine.formats.imports.pandapower.tables import PandapowerRow
from gridtrim.engine.formats.imports.sections import PiSection, Positions
from gridtrim.schemas.network import MAX_POSITIONS

SIDES = ("hv", "mv", "lv")


@dataclass(frozen=True)
class Windings:
    """Two windings. Impedance and magnetising admittance are in per unit of `rating_mva`."""

    rating_mva: float
    impedance: complex
    magnetising: complex
    high_kv: complex  # rated, times the tap; its angle is the phase shift that it adds
    low_kv: complex
    high_share: complex = 0.5 + 0.5j  # of the resistance, and of the reactance

    def pi(self, high_base_kv: float, low_base_kv: float, base_mva: float, is_t: bool) -> PiSection:
        """The exact equivalent of its T circuit, or else half its magnetising at each end."""
        scale = abs(self.low_kv / low_base_kv) ** 2 * base_mva / self.rating_mva
        z, y = self.impedance * scale, self.magnetising / scale
        high = complex(z.real * self.high_share.real, z.imag * self.high_share.imag)
        series, shunts = z, (y / 2, y / 2)
        if is_t and z:
            series = z + high * (z - high) * y
            shunts = (z - high) * y / series, high * y / series
        ratio, shift = cmath.polar(self.high_kv / high_base_kv / (self.low_kv / low_base_kv))
        return PiSection(series, *shunts, ratio, math.degrees(shift), self.rating_mva)


def line_pi(line: PandapowerRow, base_kv: float, base_mva: float, hertz: float) -> PiSection:
    ohms = base_kv**2 / base_mva
    km = line.number("length_km")
    circuits = line.positive("parallel", 1)
    series = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * km / circuits
    susceptance = 2 * math.pi * hertz * line.number("c_nf_per_km", 0) * 1e-9
    half = complex(line.number("g_us_per_km", 0) * 1e-6, susceptance) * km * circuits * ohms / 2
    rating = math.sqrt(3) * base_kv * line.number("max_i_ka", 0) * line.number("df", 1) * circuits
    return PiSection(series / ohms, half, half, rating_mva=rating)


def impedance_pi(element: PandapowerRow, base_mva: float) -> PiSection:
    scale = base_mva / element.positive("sn_mva")
    shunts = element.pair("gf_pu", "bf_pu") / scale, element.pair("gt_pu", "bt_pu") / scale
    return PiSection(element.pair("rft_pu", "xft_pu") * scale, *shunts)


def with_positions(
    trafo: PandapowerRow, pis: Callable[[PandapowerRow], list[PiSection]], tables: Characteristics
) -> list[PiSection]:
    """The transformer's branches, each with its values at every position of each tap changer."""
    present = pis(tables.at(trafo, "tap_pos", trafo.cells.get("tap_pos")))
    for tap in ("tap", "tap2"):
        low, high = (int(trafo.number(f"{tap}_{end}", 0)) for end in ("min", "max"))
        if tap == "tap" and (steps := tables.steps(trafo)):
            low, high = int(min(steps)), int(max(steps))
            high = high if len(steps) > high - low else low  # a table with gaps gives no range
        if 0 < high - low < MAX_POSITIONS:
            moved = [pis(tables.at(trafo, f"{tap}_pos", k)) for k in range(low, high + 1)]
            present = [
                replace(pi, tap_changers=(*pi.tap_changers, Positions(low, tuple(at))))
                for pi, *at in zip(present, *moved, strict=True)
            ]
    return present


def two_windings(trafo: PandapowerRow) -> Windings:
    return Windings(
        rating_mva=trafo.positive("sn_mva") * trafo.positive("parallel", 1),
        impedance=_short_circuit(trafo, ""),
        magnetising=_magnetising(trafo, trafo.positive("sn_mva")),
        high_kv=trafo.positive("vn_hv_kv")
        * _tap_factor(trafo, "hv")
        * _phase_shift(trafo, "shift_degree"),
        low_kv=trafo.positive("vn_lv_kv") * _tap_factor(trafo, "lv"),
        high_share=complex(
            trafo.number("leakage_resistance_ratio_hv", 0.5),
            trafo.number("leakage_reactance_ratio_hv", 0.5),
        ),
    )


def star_losses(trafo: PandapowerRow, base_kv: float, base_mva: float) -> complex:
    """The magnetising admittance, in per unit, if it is at the star point."""
    rating, ratio = trafo.positive("sn_hv_mva"), base_kv / trafo.positive("vn_hv_kv")
    return _magnetising(trafo, rating) * rating / base_mva * ratio**2


def three_windings(trafo: PandapowerRow, loss_side: str) -> list[Windings]:
    """The star equivalent: from the high side to the star point, then to the other two sides."""
    ratings = [trafo.positive(f"sn_{side}_mva") for side in SIDES]
    # Between hv and mv, mv and lv, lv and hv: each is given on the smaller of its two ratings.
    pairs = [
        _short_circuit(trafo, f"_{side}") / min(ratings[k], ratings[(k + 1) % 3])
        for k, side in enumerate(SIDES)
    ]
    star_kv, legs = trafo.positive("vn_hv_kv"), []
    for k, side in enumerate(SIDES):
        impedance = (sum(pairs) / 2 - pairs[(k + 1) % 3]) * ratings[k]
        outer, inner = complex(trafo.positive(f"vn_{side}_kv")), complex(star_kv)
        if trafo.cells.get("tap_at_star_point"):
            inner /= _tap_factor(trafo, side)
        else:
            outer *= _tap_factor(trafo, side)
        magnetising = _magnetising(trafo, ratings[k]) if side == loss_side else 0j
        leg = Windings(ratings[k], impedance, magnetising, outer, inner)
        shifted = inner * _phase_shift(trafo, f"shift_{side}_degree")
        legs.append(replace(leg, high_kv=shifted, low_kv=outer) if k else leg)
    return legs


def _short_circuit(trafo: PandapowerRow, side: str) -> complex:
    magnitude, real = trafo.number(f"vk{side}_percent"), trafo.number(f"vkr{side}_percent")
    if abs(real) > abs(magnitude):
        raise trafo.error(f"vkr{side}_percent exceeds vk{side}_percent; correct one of them")
    return complex(real, math.copysign(math.sqrt(magnitude**2 - real**2), magnitude)) / 100


def _magnetising(trafo: PandapowerRow, rating_mva: float) -> complex:
    magnitude = trafo.number("i0_percent", 0) / 100
    real = trafo.number("pfe_kw", 0) / 1e3 / rating_mva
    return complex(real, -math.sqrt(max(magnitude**2 - real**2, 0)))


def _phase_shift(trafo: PandapowerRow, column: str) -> complex:
    return cmath.rect(1, math.radians(trafo.number(column, 0)))


def _tap_factor(trafo: PandapowerRow, side: str) -> complex:
    """The factor by which the tap changers multiply this side's rated voltage."""
    factor = 1 + 0j
    for tap in ("tap", "tap2"):
        if trafo.cells.get(f"{tap}_side") != side:
            continue
        if trafo.cells.get(f"{tap}_dependency_table"):
            factor *= trafo.positive("voltage_ratio") * _phase_shift(trafo, "angle_deg")
        else:
            factor *= _step_factor(trafo, tap)
    return factor


def _step_factor(trafo: PandapowerRow, tap: str) -> complex:
    before_version_3 = "Ideal" if trafo.cells.get(f"{tap}_phase_shifter") else "Ratio"
    category = trafo.cells.get(f"{tap}_changer_type", before_version_3)
    if None in (trafo.cells.get(f"{tap}_pos"), trafo.cells.get(f"{tap}_neutral")):
        return 1
    steps = trafo.number(f"{tap}_pos") - trafo.number(f"{tap}_neutral")
    change = steps * trafo.number(f"{tap}_step_percent", 0) / 100
    if category == "Ideal":
        angle = math.radians(steps * trafo.number(f"{tap}_step_degree", 0))
        return cmath.rect(1, angle or 2 * math.asin(change / 2))
    changes_ratio = category in ("Ratio", "Symmetrical")
    return 1 + change * _phase_shift(trafo, f"{tap}_step_degree") * changes_ratio
