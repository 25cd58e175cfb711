"""Place a voltage level's nodes, switches and feeders on a grid, for its one-line diagram.

A node is a horizontal line in its row, and a switch or a feeder a vertical one in its column. The
main busbar is at the top and a second one at the bottom, with the bays between them. A ring is
drawn as two strings of breakers between its two farthest nodes.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

BUSBAR_SWITCHES = 3  # a node with fewer is only part of a bay


class LevelLayout(NamedTuple):
    """The row of each node, the column of each switch and feeder, and the busbars."""

    rows: dict[int, int]
    switch_columns: dict[int, int]
    feeder_columns: dict[int, int]
    columns: dict[int, list[int]]  # at which something is attached to each node
    busbars: list[int]


def lay_out_level(
    nodes: list[int], switches: dict[int, tuple[int, int]], feeders: dict[int, int]
) -> LevelLayout:
    """`switches` gives each one's nodes, and `feeders` each one's node."""
    ahead: dict[int, list[tuple[int, int]]] = defaultdict(list)  # the switch, and the node beyond
    for switch, (one, other) in switches.items():
        ahead[one].append((switch, other))
        ahead[other].append((switch, one))
    own: dict[int, list[int]] = defaultdict(list)
    for feeder, node in feeders.items():
        own[node].append(feeder)
    top, bottom = _busbars(nodes, ahead, has_loop=len(switches) >= len(nodes))
    layout = LevelLayout({}, {}, {}, defaultdict(list), [top] if bottom is None else [top, bottom])
    width = 0

    def visit(node: int, row: int) -> Iterator[tuple[int, int]]:
        """Yields each node that is to be visited before this one goes on."""
        nonlocal width
        layout.rows[node], first = row, width
        for switch, other in sorted(ahead[node], key=lambda each: each[1] != bottom):
            if switch in layout.switch_columns:
                continue
            if other in layout.rows:  # it leads back up, beside the switch that led here
                width = max(width, first + 1)
            layout.switch_columns[switch] = width
            if other == bottom or other in layout.rows:
                width += 1
            else:
                yield other, row + 1
        for feeder in own[node]:
            layout.feeder_columns[feeder], width = width, width + 1
        layout.columns[node].append(first)
        width = max(width, first + 1)

    def walk(root: int, row: int) -> None:
        stack = [visit(root, row)]
        while stack:
            if step := next(stack[-1], None):
                stack.append(visit(*step))
            else:
                stack.pop()

    walk(top, 0)
    if bottom is not None:  # its own bays hang below it
        hanging = (layout.rows.get(node, -1) + 1 for node in feeders.values())
        above, width = width, 0
        walk(bottom, max([*layout.rows.values(), *hanging]) + 1)
        width = max(width, above)
    for node in nodes:
        if node not in layout.rows:
            walk(node, 1)
    for switch, ends in switches.items():
        for node in ends:
            layout.columns[node].append(layout.switch_columns[switch])
    for feeder, node in feeders.items():
        layout.columns[node].append(layout.feeder_columns[feeder])
    return layout


def _busbars(
    nodes: list[int], ahead: dict[int, list[tuple[int, int]]], has_loop: bool
) -> tuple[int, int | None]:
    top = max(nodes, key=lambda node: len(ahead[node]))
    hops, queue = {top: 0}, [top]
    for node in queue:
        for _, other in ahead[node]:
            if other not in hops:
                hops[other] = hops[node] + 1
                queue.append(other)
    bottom = max(queue[1:], key=lambda node: (len(ahead[node]), hops[node]), default=None)
    is_busbar = bottom is not None and len(ahead[bottom]) >= BUSBAR_SWITCHES - has_loop
    return top, bottom if is_busbar else None
