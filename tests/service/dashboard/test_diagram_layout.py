from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.service.dashboard.diagram_layout import lay_out_level

NODE = st.integers(0, 9)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.tuples(NODE, NODE).filter(lambda ends: ends[0] != ends[1])), st.lists(NODE))
def test_in_any_station_nothing_is_drawn_on_something_else(ends, feeders):
    layout = lay_out_level(list(range(10)), dict(enumerate(ends)), dict(enumerate(feeders)))
    taken = []
    for switch, nodes in enumerate(ends):
        top, bottom = sorted(layout.rows[node] for node in nodes)
        assert top < bottom
        taken += [("down", layout.switch_columns[switch], row) for row in range(top, bottom)]
        assert all(layout.switch_columns[switch] in layout.columns[node] for node in nodes)
    taken += [("down", layout.feeder_columns[k], layout.rows[at]) for k, at in enumerate(feeders)]
    for node, row in layout.rows.items():
        columns = layout.columns[node]
        taken += [("across", column, row) for column in range(min(columns), max(columns) + 1)]
    assert len(set(taken)) == len(taken) and len(layout.rows) == 10


def test_a_breaker_and_a_half_has_its_busbars_at_the_top_and_the_bottom():
    ends = [pair for k in (2, 4, 6) for pair in ((0, k), (k, k + 1), (k + 1, 1))]
    layout = lay_out_level(list(range(8)), dict(enumerate(ends)), {})
    assert layout.busbars == [0, 1]
    assert [layout.rows[node] for node in range(8)] == [0, 3, 1, 2, 1, 2, 1, 2]
    assert list(layout.switch_columns.values()) == [0, 0, 0, 1, 1, 1, 2, 2, 2]
