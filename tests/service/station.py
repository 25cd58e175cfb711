"""The grid of station.raw, solved by pypowsybl, with a utility's list of tags."""

import json
from pathlib import Path

import numpy as np
import pypowsybl

from outside import powsybl_terminals

RAW = Path(__file__).parents[1] / "engine" / "formats" / "station.raw"
HEADER = ["point", "rtu", "kind", "element", "end", "unit", "sigma"]
COUPLER, WEST_BREAKER, LOAD_BREAKER = "VL2-Sw-1-2-1", "VL2-Sw-1-3-1", "VL2-Sw-1-6-1"
TRANSFORMER, BANK = "T-2-4-1", "B4-SwSH1"
# A table that raises the impedance with the ratio.
TABLE = "1,0.9,0.8,0,1.1,1.2,0,0,0,0\n0 / END OF IMPEDANCE"
TEXT = RAW.read_text().replace("17,0,", "17,1,").replace("0 / END OF IMPEDANCE", TABLE)


def tags(position=9, step=3, coupler=True, load=1.0):
    """Each tag's row of a points file, and its true reading."""
    ratio = 0.9 + (position - 1) * 0.0125
    z = (0.002 + 0.08j) * (2 * ratio - 1)
    text = (
        RAW.read_text()
        .replace("1.0,0,0,120", f"{ratio},0,0,120")
        .replace("0.002,0.08", f"{z.real},{z.imag}")
    )
    grid = pypowsybl.network.load_from_string(
        "a.raw", text.replace("' ',30.0", f"' ',{10.0 * step}")
    )
    grid.update_switches(id=COUPLER, open=not coupler)
    grid.update_loads(grid.get_loads()[["p0", "q0"]] * load)
    ends = {(t.branch, t.end): t for t in powsybl_terminals(grid)}
    found = {}
    for (branch, end), t in ends.items():
        for kind, unit, value in ("p_flow", "MW", t.power.real), ("q_flow", "Mvar", t.power.imag):
            found[f"{branch}.{kind[0]}{end}"] = kind, branch, ("from", "to")[end], unit, 0.5, value
    for name, key, kv in (
        ("WEST", ("L-1-2-1", 0), 220),
        ("SOUTH", ("L-1-3-1", 1), 220),
        ("TOWN", (TRANSFORMER, 1), 110),
    ):
        found[f"{name}.kv"] = "vm", name, "", "kV", "0.2%", ends[key].vm_pu * kv
    for name, row in grid.get_loads().iterrows():
        found[f"{name}.p"], found[f"{name}.q"] = (
            ("p_load", name, "", "MW", 0.5, row.p),
            ("q_load", name, "", "Mvar", 0.5, row.q),
        )
    west, town = ends["L-1-2-1", 1], ends[TRANSFORMER, 1]
    through = -west.power - (60 + 20j) * load
    found |= {
        "coupler.p": ("p_flow", COUPLER, "", "MW", 0.5, through.real),
        "coupler.q": ("q_flow", COUPLER, "", "Mvar", 0.5, through.imag),
        "coupler.i": ("im", COUPLER, "", "kA", 0.002, abs(through) / west.vm_pu / 220 / np.sqrt(3)),
        "coupler": ("status", COUPLER, "", "", "", float(coupler)),
        "west-bay.p": ("p_flow", WEST_BREAKER, "", "MW", 0.5, west.power.real),
        "load-bay.p": ("p_flow", LOAD_BREAKER, "", "MW", 0.5, 60 * load),
        "town.mva": ("sm", TRANSFORMER, "lv", "MVA", 0.5, abs(town.power)),
        "tap": ("tap_position", TRANSFORMER, "", "", "", position),
        "bank.step": ("shunt_step", BANK, "", "", "", step),
        "bank.q": ("q_shunt", BANK, "", "Mvar", 0.3, 10 * step * town.vm_pu**2),
        "frequency": ("ignore", "", "", "Hz", "", 50.02),
    }
    return found


def rows_of(found):
    return [HEADER, *([name, "SCADA", *row[:-1]] for name, row in found.items())]


def write(folder, scans, rows=None):
    """`scans` are tags, which get a little noise. Gives the arguments that name the files."""
    (folder / "grid.raw").write_text(TEXT)
    (folder / "points.csv").write_text(
        "\n".join(",".join(map(str, row)) for row in rows or rows_of(scans[0]))
    )
    rng, lines = np.random.default_rng(0), []
    for k, found in enumerate(scans):
        values = {
            name: row[-1] + (rng.normal(0, row[-2] / 3) if isinstance(row[-2], float) else 0)
            for name, row in found.items()
        }
        lines.append(
            json.dumps({"rtu": "SCADA", "time": f"2026-01-05T08:00:{2 * k:02}Z", "values": values})
        )
    (folder / "scans.jsonl").write_text("\n".join(lines))
    return (
        folder / "grid.raw",
        "--points",
        folder / "points.csv",
        "--snapshots",
        folder / "scans.jsonl",
    )
