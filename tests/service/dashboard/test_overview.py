"""The routes behind the page, and the map's layout."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from gridtrim.engine.formats.coordinates import read_coordinates, substation_coordinates
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.network.model import Locations
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas import overview
from gridtrim.schemas.errors import InputError
from gridtrim.service.dashboard.layout import lay_out

ROUTES = {"network": overview.Chart, "overview": overview.Overview, "demo": overview.DemoView}
ROUTES |= {"buses/2": overview.Detail, "branches/3": overview.Detail}
ROUTES |= {f"layers/{name}": overview.Layer for name in ("voltage", "flows", "tolerance")}


def ends_of(network):
    return network.nodes.bus[network.branches.nodes]


def test_each_route_is_its_model_and_agrees_with_the_result(api):
    api.feed(0, 1, 2, 3, 4, 5)
    for route, model in ROUTES.items():
        response = api.http.get(f"/v1/{route}")
        parsed = model.model_validate_json(response.content, strict=True)
        assert parsed.model_dump(mode="json", exclude_unset=True) == response.json()
    result, view = api.get("/v1/estimate"), api.get("/v1/overview")
    assert view["marks"]["doubted"] == [
        b["id"] for b in result["buses"] if b["quality"] == "doubted"
    ]
    assert view["counts"]["outliers"] == len(result["outliers"]) > 0
    assert view["problems"][0]["code"] == "breakdown"
    volts = [bus["vm_pu"] for bus in result["buses"]]
    assert api.get("/v1/layers/voltage")["vm_pu"] == pytest.approx(volts, abs=5e-4)
    assert api.get("/v1/branches/3")["branches"][0].items() >= result["branches"][2].items()
    assert api.get("/v1/buses/2")["buses"] == result["buses"][1:2]
    through = [
        s["tolerated"] for s in api.get("/v1/subsystems")["subsystems"] if 3 in s["branches"]
    ]
    assert api.get("/v1/layers/tolerance")["tolerated"][2] == min(through)
    assert {api.http.get(f"/v1/{r}").status_code for r in ("buses/31", "branches/0")} == {404}
    assert api.http.post("/v1/demo", json={"fault": "clean"}).status_code == 409


@pytest.mark.parametrize("name", ["case14", "case33bw", "case300"])
def test_a_layout_is_stable_and_keeps_neighbours_near_and_all_apart(name):
    network = load_network(name)
    ends, unknown = ends_of(network), substation_coordinates(network)
    places = lay_out(ends, unknown)
    assert np.array_equal(places, lay_out(ends[::-1], unknown))
    distances = pdist(np.c_[places.real, places.imag])
    assert distances.min() > 0.1
    assert np.median(abs(places[ends[:, 0]] - places[ends[:, 1]])) < 0.6 * np.median(distances)


def test_islands_and_lone_buses_get_places():
    for ends, size in ((np.array([[0, 1], [2, 3]]), 6), (np.zeros((0, 2), np.int64), 1)):
        assert len(np.unique(lay_out(ends, np.full(size, np.nan, complex)).round(1))) == size


@pytest.mark.parametrize(
    "text",
    [
        "bus,x,y\n1,0,0\n2,10.5,0\n3,10.5,21\n4,,\n",
        "\ufeffPlaces\r\nY ; Bus ;X\r\n0;1;0\r\n\r\n0;2;10,5\r\n21;3;10,5\r\n",
        "bus,latitude,longitude\n1,60,179\n2,60,-179\n3,62,-179\n",
    ],
)
def test_given_places_keep_their_shape_and_the_others_fit_in(text, tmp_path):
    network = load_network("case14")
    (tmp_path / "places.csv").write_text(text, newline="")
    one, two, three, *others = lay_out(
        ends_of(network), read_coordinates(tmp_path / "places.csv", network)
    )
    assert (three - two) / (two - one) == pytest.approx(2j)
    assert np.isfinite(others).all()


def test_all_mistakes_in_the_places_are_listed(tmp_path):
    (file := tmp_path / "places.csv").write_text("bus,latitude,longitude\n1,95,0\n99,0,0\n1,x,0\n")
    with pytest.raises(InputError, match=r"(?s)4 mistakes.*beyond.*no bus '99'.*row already"):
        read_coordinates(file, load_network("case14"))


def test_a_substations_location_places_its_buses():
    network = expand(load_network("case14"))
    first = network.buses.substation[0]
    located = replace(network, locations=Locations([first], np.array([46.0]), np.array([8.0])))
    assert (~np.isnan(substation_coordinates(located))).tolist() == [
        name == first for name in network.buses.substation
    ]
