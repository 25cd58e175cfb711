import pytest

from engine.builders import case, points_of
from gridtrim.engine.adequacy.audit import audit
from gridtrim.engine.adequacy.mistakes import find_mistakes
from gridtrim.engine.adequacy.nominal import prepare_nominal
from gridtrim.engine.measurements.points import Kind, end_to_end
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.estimation import EstimatorSettings


@pytest.mark.parametrize("seed", range(3))
def test_advice_for_a_node_breaker_network_is_rows_that_it_can_use(seed):
    network = expand(case("case57"), seed)
    points = Simulator(network, "lean", seed).points
    model = GridModel(network, points, EstimatorSettings())
    prepared = prepare_nominal(model)
    before = audit(model, prepared, 10)
    assert find_mistakes(model, prepared) == [] and before.unobservable_buses == []
    rows = {row.point: row.model_dump() for advice in before.advice for row in advice.points}
    added = points_of(network, rows)
    assert len(rows) >= 10 and Kind.STATUS not in added.kind
    model = GridModel(network, end_to_end(points, added), EstimatorSettings())
    extended = prepare_nominal(model)
    assert find_mistakes(model, extended) == []
    assert extended.problem.tested.sum() == prepared.problem.tested.sum() + len(rows)
