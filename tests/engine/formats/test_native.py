import json
from pathlib import Path

import pytest

from gridtrim.engine.formats.native import write_network
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points, write_points
from gridtrim.engine.formats.template import points_template
from gridtrim.engine.measurements.points import Target
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.network import json_schema
from gridtrim.service.model import make_model

# As version 1 was released. Never edit it: every later reader must still take it.
VERSION_1 = Path(__file__).with_name("network_v1.json")
HEADER = "point,rtu,kind,element,end,unit,sigma,element_type\n"


def edited(folder, old, new):
    assert old in VERSION_1.read_text()
    (folder / "edited.json").write_text(VERSION_1.read_text().replace(old, new, 1))
    return load_network(folder / "edited.json")


def hashed(network, folder):
    (folder / "p.csv").write_text(points_template(network))
    return make_model("grid", network, read_points(folder / "p.csv", network)).hash


def test_version_1_is_read():
    network = load_network(VERSION_1)
    assert network.buses.id.tolist() == [10, 20, 21, 22, 23]
    assert network.buses.base_kv.tolist() == [220, 220, 110, 20, 220]
    assert network.nodes.bus.tolist() == [0, 0, 0, 1, 2, 3, 4]
    assert network.switches.nodes.tolist() == [[0, 1], [1, 2]]
    assert network.switches.is_breaker.tolist() == network.switches.closed.tolist() == [True, False]
    assert network.branches.name[3:] == ["T1-1", "T1-2", "T1-3"]
    assert network.branches.nodes[3:].tolist() == [[3, 6], [4, 6], [5, 6]]
    assert network.branches.ratio.tolist() == [1, 1, 0.98, 1.02, 1, 1]
    assert network.loads.power == pytest.approx([0.8 + 0.2j, 0.15 + 0.04j])
    assert (network.locations.substation, network.locations.latitude[0]) == (["Dam"], 46.5)


@pytest.mark.parametrize("source", [VERSION_1, "example", "case300", "case89pegase"])
def test_a_written_network_reads_back_the_same(source, tmp_path):
    write_network(tmp_path / "copy.json", network := load_network(source))
    assert hashed(load_network(tmp_path / "copy.json"), tmp_path) == hashed(network, tmp_path)


@pytest.mark.parametrize(("old", "new"), [("46.5", "46.6"), ('"disconnector"', '"breaker"')])
def test_the_hash_covers_substations(tmp_path, old, new):
    assert hashed(edited(tmp_path, old, new), tmp_path) != hashed(load_network(VERSION_1), tmp_path)


def test_the_published_schema_is_current():
    published = json.loads((Path(__file__).parents[3] / "docs/network.schema.json").read_text())
    assert published == json_schema(), "run: gridtrim schema > docs/network.schema.json"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "has version 3, and this gridtrim reads 2"),
        ('"base_mva": 100,', '"base_mva": 100', "line 6: this is not valid JSON"),
        ("0.08", '"0.08"', "line 26: branches['East'].x_pu should be a valid number, not '0.08'"),
        ("0.08", "NaN", "x_pu should be a finite number"),
        ('"x_pu": 0.1,', '"x_pu": 0,', "line 28: branches['T2'] has zero impedance"),
        ('"ratio": 1.02', '"ration": 1.02', "windings[0].ration is no field of this format"),
        ('"to_node": 3', '"to_node": 9', "line 23: switches['Isolator'].to_node 9 is no node"),
        ('"to_node": 3', '"to_node": 2', "joins a node to itself"),
        ('"to_node": 3', '"to_node": 2.5', "should be a node's name or number, not 2.5"),
        ('"id": 22', '"id": 21', "buses['Town 20'].id repeats 21"),
        ('"Dam bay", "bus": 10', '"Dam A", "bus": 10', "'Dam A' names nodes 1 and 3"),
        ('"voltage_level": "LV"', '"voltage_level": "X"', "'X' is not in its substation's"),
        ('"p_mw": 80', '"p_mw": 80, "p_mw": 8', "'Mill' has the key 'p_mw' twice"),
        ('"kind": "line", ', "", "branches['East'] needs a kind"),
    ],
)
def test_a_mistake_names_its_place_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError) as refusal:
        edited(tmp_path, old, new)
    assert message in str(refusal.value)


def test_points_attach_to_nodes_and_equipment(tmp_path):
    rows = ["vm,Town 110,,kV,,node", "p_gen,Unit 1,,MW,,generator", "q_load,2,,Mvar,,load"]
    rows += ["status,Bank,,,,shunt", "status,Isolator,,,,switch", "zero_inj,3,,,,node"]
    (tmp_path / "p.csv").write_text(HEADER + "".join(f"{k},R,{r}\n" for k, r in enumerate(rows)))
    network = load_network(VERSION_1)
    write_points(tmp_path / "q.csv", network, read_points(tmp_path / "p.csv", network))
    points = read_points(tmp_path / "q.csv", network)
    targets = ["NODE", "GENERATOR", "LOAD", "SHUNT", "SWITCH", "NODE"]
    assert [Target(target).name for target in points.target] == targets
    assert points.element.tolist() == [4, 0, 1, 0, 1, 2]
    assert points.per_unit[0] == 1 / 110


def test_a_template_holds_no_formula(tmp_path):
    template = points_template(edited(tmp_path, '"Mill"', '"=1+1"'))
    assert "load.1.p_load,RTU Town,p_load,1,,MW,,load\n" in template
    assert "load.2.p_load,RTU Town,p_load,Homes,,MW,,load\n" in template
