import json

import numpy as np
import pandapower
import pandapower.networks
import pypowsybl
import pytest

from engine.builders import Bench, case, with_fields
from gridtrim.engine.formats.native import write_network
from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas.errors import InputError
from gridtrim.service.model import make_model


def with_range(path, **fields):
    write_network(path, case("case14"))
    document = json.loads(path.read_text())
    document["branches"][7] |= fields
    path.write_text(json.dumps(document))
    return load_network(path)


def test_ranges_are_read_and_written(tmp_path):
    ratio, shift = {"min": 0.9, "max": 1.1, "step": 0.002}, {"min": -20, "max": 20}
    network = with_range(tmp_path / "a.json", ratio_range=ratio, shift_range_deg=shift)
    write_network(tmp_path / "b.json", network)
    branches = json.loads((tmp_path / "b.json").read_text())["branches"]
    assert (branches[7]["ratio_range"], branches[7]["shift_range_deg"]) == (ratio, shift)
    assert "ratio_range" not in branches[8]


def test_ranges_leave_the_hash_as_it_is():
    bench = Bench("case14")
    ranged = with_fields(bench.network, branches={"ratio_range": np.ones((20, 3))})
    assert len({make_model("g", each, bench.points).hash for each in (ranged, bench.network)}) == 1


@pytest.mark.parametrize(
    ("low", "step", "said"), [(1.0, 0.1, "does not hold"), (0, 0.1, "positive"), (0.9, 0, "step")]
)
def test_a_wrong_range_is_refused(tmp_path, low, step, said):
    with pytest.raises(InputError, match=said):
        with_range(tmp_path / "a.json", ratio_range={"min": low, "max": 1.1, "step": step})


def test_pandapower_gives_limits_and_steps(tmp_path):
    net = pandapower.networks.example_simple()
    pandapower.to_json(net, str(tmp_path / "net.json"))
    ranges = load_network(tmp_path / "net.json").branches.ratio_range
    # Its transformer has nine steps of 1.5% each way, on the high side.
    assert ranges[~np.isnan(ranges[:, 0])].tolist() == [pytest.approx([0.865, 1.135, 0.015])]


def test_cgmes_gives_the_ratios_of_the_last_positions(tmp_path):
    source = pypowsybl.network.create_four_substations_node_breaker_network()

    def imported(**taps):
        source.update_ratio_tap_changers(id="TWT", tap=taps["ratio"])
        source.update_phase_tap_changers(id="TWT", tap=taps["phase"])
        source.save(str(tmp_path / "grid.zip"), "CGMES")
        branches = load_network(tmp_path / "grid.zip").branches
        return branches, branches.name.index("TWT")

    (middle, at), (first, _) = imported(ratio=1, phase=15), imported(ratio=0, phase=0)
    assert middle.ratio_range[at, 1] == pytest.approx(first.ratio[at])
    assert middle.shift_range[at, 1] == pytest.approx(first.shift_rad[at])
