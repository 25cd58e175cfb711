"""Objects in memory give what their files give."""

import json
import subprocess
import sys
from datetime import datetime
from importlib.metadata import version

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pypowsybl
import pytest
import scipy.io
from pandapower.control import SplineCharacteristic

import gridtrim
from gridtrim.engine.formats.memory_models import as_network
from gridtrim.engine.formats.native import network_json
from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.snapshots import Snapshot
from service.support import comparable


def dumps(results):
    return [comparable(result.to_pydantic().model_dump()) for result in results]


def flat(recorded):
    return [snapshot for scan in recorded.snapshots for snapshot in scan]


def long_table(recorded):
    rows = [(s["time"], *item) for s in flat(recorded) for item in s["values"].items()]
    table = pd.DataFrame(rows, columns=["time", "point", "value"])
    return table.assign(time=pd.to_datetime(table.time))


def wide_table(recorded):
    return long_table(recorded).pivot(index="time", columns="point", values="value")


def with_numpy(snapshot):
    values = {name: np.float64(value) for name, value in snapshot["values"].items()}
    return snapshot | {"time": datetime.fromisoformat(snapshot["time"]), "values": values}


SNAPSHOTS = {
    "list": flat,
    "generator": lambda recorded: map(with_numpy, flat(recorded)),
    "series": lambda recorded: [s | {"values": pd.Series(s["values"])} for s in flat(recorded)],
    "pydantic": lambda recorded: [Snapshot(**each) for each in flat(recorded)],
    "long": long_table,
    "shuffled": lambda recorded: long_table(recorded).sample(frac=1, random_state=0),
    "indexed": lambda recorded: long_table(recorded).set_index(["time", "point"]),
    "wide": wide_table,
    "unnamed index": lambda recorded: wide_table(recorded).rename_axis(None).tz_convert("CET"),
    "columns": lambda recorded: wide_table(recorded).reset_index().to_dict("list"),
}
POINTS = {
    "frame": lambda table: table,
    "indexed": lambda table: table.convert_dtypes().set_index("point"),
    "records": lambda table: [row.dropna().to_dict() for _, row in table.iterrows()],
    "columns": lambda table: {key: column.to_numpy() for key, column in table.items()},
    "structured": lambda table: table.to_records(index=False),
}


@pytest.mark.parametrize("form", SNAPSHOTS)
def test_snapshots(recorded, expected, form):
    results = gridtrim.estimate(recorded.case, recorded.points_file, SNAPSHOTS[form](recorded))
    assert dumps(results) == dumps(expected)


def test_an_array_has_a_row_for_each_scan(recorded, expected):
    array = np.array([scan.frame.values for scan in recorded.scans])
    results = list(gridtrim.estimate(recorded.case, recorded.points_file, array))
    assert [r.buses for r in results] == [r.buses for r in expected]
    assert (results[1].time - results[0].time).seconds == 2


def test_times_without_a_zone_need_one(recorded, expected):
    arguments = recorded.case, recorded.points_file, wide_table(recorded).tz_localize(None)
    with pytest.raises(InputError, match='timezone="UTC"'):
        next(gridtrim.estimate(*arguments))
    assert dumps(gridtrim.estimate(*arguments, timezone="UTC")) == dumps(expected)


@pytest.mark.parametrize("form", POINTS)
def test_points(recorded, expected, form):
    points = POINTS[form](pd.read_csv(recorded.points_file, float_precision="round_trip"))
    first = next(gridtrim.estimate(recorded.case, points, recorded.file))
    assert dumps([first]) == dumps(expected[:1])


def same_network(source, path):
    return network_json(as_network(source)) == network_json(load_network(path))


def test_a_pandapower_network(tmp_path):
    net = pandapower.networks.example_multivoltage()
    curve = SplineCharacteristic(net, [-2, 0, 2], [11.0, 12.0, 14.0])
    net.trafo["tap_dependent_impedance"] = [True, False]
    net.trafo["vk_percent_characteristic"] = pd.array([curve.index, None], "Int64")
    net.trafo.loc[0, ["tap_pos", "tap_min", "tap_max"]] = 2, -2, 2
    pandapower.to_json(net, str(path := tmp_path / "network.json"))
    ours, theirs = as_network(net), load_network(path)
    assert (ours.branches.name, ours.switches.name) == (theirs.branches.name, theirs.switches.name)
    assert ours.branches.impedance == pytest.approx(theirs.branches.impedance, rel=1e-12)
    assert ours.loads.power == pytest.approx(theirs.loads.power, rel=1e-12)


def test_a_pypowsybl_network_is_left_as_it_was(tmp_path):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    pypowsybl.loadflow.run_ac(network)
    network.update_ratio_tap_changers(id="TWT", tap=0)  # the import takes the solved one
    network.save(path := tmp_path / "network.xiidm")
    network = pypowsybl.network.load(path)  # which has the file's order
    before, network.per_unit = network.save_to_string(), True
    assert same_network(network, path)
    assert network.per_unit and network.get_variant_ids() == ["InitialState"]
    assert network.save_to_string() == before


def test_dicts_of_matpower_and_of_our_own_format(tmp_path):
    case = {
        "version": "2",
        "baseMVA": 100,
        "bus": [[k, t, 9 * k, 2, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for k, t in ((1, 3), (2, 1))],
        "gen": np.array([[1, 27, 0, 30, -30, 1, 100, 1, 50, 0]]),
        "branch": np.array([[1, 2, 0.01, 0.1, 0, 50, 0, 0, 0, 0, 1, -360, 360]]),
    }
    scipy.io.savemat(path := tmp_path / "network.mat", {"mpc": case})
    assert same_network(case, path)
    assert same_network(json.loads(network_json(load_network(path))), path)


ONE = [{"point": "v", "rtu": "a", "kind": "vm", "element": 1, "unit": "pu"}]
SNAPSHOT = {"rtu": "a", "time": 0, "values": {"v": 1.0}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((7, ONE, []), "^network: got int; give a path, .* pandapower or pypowsybl"),
        (({"bus": []}, ONE, []), "^network: got dict; give .*baseMVA"),
        (({"baseMVA": 1, "bus": [[1], [1, 2]]}, ONE, []), "^network: .* of one length"),
        (("example", None, []), "^points: got NoneType; give a path, a DataFrame"),
        (("example", [], []), "^points: the table has no rows"),
        (("example", ONE[0], []), "^points: a dict of columns needs lists"),
        (("example", [{"point": "v"}], []), "^points.* lacks rtu, kind, element"),
        (("example", [*ONE, ONE[0] | {"point": "w", "kind": "volt"}], []), "^points, line 3: kind"),
        (("example", ONE, 1.0), "^snapshots: got float; give a path, an iterable"),
        (("example", ONE, []), "^snapshots: .* no snapshots"),
        (("example", ONE, np.ones((3, 2))), r"^snapshots: .*\(3, 2\); give \(frames, 1\)"),
        (("example", ONE, pd.DataFrame({"v": [1.0]})), "^snapshots: a table needs .*time"),
        (("example", ONE, [SNAPSHOT, 5]), '^snapshots, line 2: got int; give dicts with "rtu"'),
        (("example", ONE, [SNAPSHOT | {"time": None}]), "is no time; give a datetime"),
        (("example", ONE, SNAPSHOT | {"values": [1.0]}), '"values" is an object keyed by point'),
    ],
)
def test_a_wrong_argument_says_what_is_accepted(arguments, message):
    with pytest.raises(InputError, match=message):
        list(gridtrim.estimate(*arguments))


def test_what_is_left_out_is_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning, match="'w' is not in the points") as caught:
        list(gridtrim.estimate("example", ONE, {"time": [1e9], "v": [1.0], "w": [1.0]}))
    assert caught[0].filename == __file__


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_the_import_loads_nothing_large():
    done = python("import sys, gridtrim; print(gridtrim.__version__, *sys.modules)")
    number, *modules = done.stdout.split()
    assert number == version("gridtrim") and not {"numpy", "pydantic"} & set(modules)
    assert dir(gridtrim) == [
        "InputError",
        "Tracker",
        "__version__",
        "estimate",
        "estimate_pandapower",
    ]
    assert not hasattr(gridtrim, "Traker")


def test_only_to_pandas_needs_pandas():
    done = python(
        "import sys; sys.modules.update(pandas=None, pyarrow=None); import gridtrim\n"
        "gridtrim.estimate_pandapower\n"
        f"[result] = gridtrim.estimate('example', {ONE}, {{'time': [1e9], 'v': [1.0]}})\n"
        "print(len(result.buses)); result.to_pandas()"
    )
    assert int(done.stdout) and "pip install 'gridtrim[pandas]'" in done.stderr


def test_rows_that_come_faster_than_the_scan_are_remarked_on(recorded):
    times = pd.date_range("2026-01-05", periods=20, freq="500ms", tz="UTC")
    table = wide_table(recorded).iloc[[0] * len(times)].set_axis(times)
    with pytest.warns(UserWarning, match="only the last is used"):
        assert len(list(gridtrim.estimate(recorded.case, recorded.points_file, table))) < 7
    assert (
        len(list(gridtrim.estimate(recorded.case, recorded.points_file, table, scan_s=0.5))) == 20
    )
