"""Write the measurements of a pandapower file as a points file and a recording of one scan."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import orjson

from gridtrim.engine.formats.imports.pandapower.measurements import MeasuredPoint, measured_points
from gridtrim.engine.formats.imports.pandapower.network import import_pandapower, is_pandapower
from gridtrim.engine.formats.json_files import parse_json
from gridtrim.engine.formats.table import CsvTable
from gridtrim.engine.formats.text import read_text
from gridtrim.engine.runtime.wording import listed
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.network import MAX_BYTES

TIME = "2000-01-01T00:00:00Z"  # the table has none


def points_table(points: list[MeasuredPoint]) -> CsvTable:
    header = list(MeasuredPoint._fields[: MeasuredPoint._fields.index("value")])
    columns = [[str(point[k]) for point in points] for k in range(len(header))]
    return CsvTable(header, columns, np.arange(len(points)) + 2, ",")


def measurement_files(path: Path, encoding: str | None) -> tuple[dict[str, bytes], str]:
    """Each file's name and content, and a note on what they hold."""
    is_json = path.suffix.lower() == ".json"
    document = parse_json(read_text(path, MAX_BYTES, encoding), path) if is_json else None
    if not (document and is_pandapower(document)):
        raise InputError("only a pandapower file holds measurements; leave out the flag", path)
    left_out: list[str] = []
    if not (points := list(measured_points(import_pandapower(document, path), left_out))):
        raise InputError("its measurement table has no row that gridtrim can use", path)
    by_rtu: dict[str, dict[str, float]] = defaultdict(dict)
    for point in points:
        by_rtu[point.rtu][point.point] = point.value
    snapshots = ({"rtu": rtu, "time": TIME, "values": values} for rtu, values in by_rtu.items())
    files = {
        "points.csv": points_table(points).text().encode(),
        "snapshots.jsonl": b"".join(orjson.dumps(each) + b"\n" for each in snapshots),
    }
    rest = f"; left out, since gridtrim has no such point: {listed(left_out)}" * bool(left_out)
    return files, f"{len(points):,} measurements{rest}"
