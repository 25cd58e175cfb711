"""The switchgear of one bus, in the four usual layouts."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# Real stations often run with a ring open at one point, or with one diameter's tie open.
RUN_OPEN_SHARE = 0.5


@dataclass
class Switchyard:
    """The nodes and switches built so far. A bay is a branch end, generator, load or shunt."""

    rng: np.random.Generator
    node_names: list[str] = field(default_factory=list)
    switch_names: list[str] = field(default_factory=list)
    switches: list[tuple[int, int, bool, bool]] = field(default_factory=list)

    def node(self, name: str) -> int:
        self.node_names.append(name)
        return len(self.node_names) - 1

    def busbars(self, bus: str, count: int) -> list[int]:
        return [self.node(f"{bus}.BB{number + 1}") for number in range(count)]

    def disconnector(self, name: str, a: int, b: int, closed: bool = True) -> None:
        self.switch_names.append(name)
        self.switches.append((a, b, closed, False))

    def breaker(self, name: str, a: int, b: int, closed: bool = True) -> None:
        self.switch_names.append(f"{name}.CB")
        self.switches.append((a, b, closed, True))

    def isolable_breaker(self, name: str, a: int, b: int, closed: bool = True) -> None:
        """A breaker between two disconnectors."""
        near, far = self.node(f"{name}.a"), self.node(f"{name}.b")
        self.disconnector(f"{name}.DS1", a, near)
        self.breaker(name, near, far, closed)
        self.disconnector(f"{name}.DS2", far, b)

    def open_point(self, choices: int) -> int:
        """Which of so many breakers is normally open, or -1."""
        return int(self.rng.integers(choices)) if self.rng.random() < RUN_OPEN_SHARE else -1


# A layout takes the names of a bus and its bays, and returns each bay's node. Busbars come first.
BusLayout = Callable[[Switchyard, str, list[str]], list[int]]


def single_bus(yard: Switchyard, bus: str, bays: list[str]) -> list[int]:
    (busbar,) = yard.busbars(bus, 1)
    terminals = [yard.node(bay) for bay in bays]
    for bay, terminal in zip(bays, terminals, strict=True):
        inner = yard.node(f"{bay}.a")
        yard.disconnector(f"{bay}.DS", busbar, inner)
        yard.breaker(bay, inner, terminal)
    return terminals


def double_bus(yard: Switchyard, bus: str, bays: list[str]) -> list[int]:
    """The bays select the two busbars in turn, and a closed coupler joins these."""
    busbars = yard.busbars(bus, 2)
    terminals = [yard.node(bay) for bay in bays]
    yard.isolable_breaker(f"{bus}.coupler", busbars[0], busbars[1])
    for place, (bay, terminal) in enumerate(zip(bays, terminals, strict=True)):
        inner = yard.node(f"{bay}.a")
        for side, busbar in enumerate(busbars):
            yard.disconnector(f"{bay}.DS{side + 1}", busbar, inner, closed=side == place % 2)
        yard.breaker(bay, inner, terminal)
    return terminals


def ring(yard: Switchyard, bus: str, bays: list[str]) -> list[int]:
    """Each bay has a corner of the ring, between two breakers."""
    corners = yard.busbars(bus, len(bays))
    terminals = [yard.node(bay) for bay in bays]
    opened = yard.open_point(len(bays))
    for place, bay in enumerate(bays):
        yard.disconnector(f"{bay}.DS", corners[place], terminals[place])
        name = f"{bus}.ring{place + 1}"
        yard.isolable_breaker(name, corners[place - 1], corners[place], place != opened)
    return terminals


def breaker_and_a_half(yard: Switchyard, bus: str, bays: list[str]) -> list[int]:
    """Each diameter has three breakers for two bays. An odd bay has two for itself."""
    first, second = yard.busbars(bus, 2)
    terminals = [yard.node(bay) for bay in bays]
    opened = yard.open_point(len(bays) // 2)
    for diameter, start in enumerate(range(0, len(bays), 2)):
        chain = [first, *terminals[start : start + 2], second]
        for place in range(len(chain) - 1):
            name, closed = f"{bus}.D{diameter + 1}.{place + 1}", (diameter, place) != (opened, 1)
            yard.isolable_breaker(name, chain[place], chain[place + 1], closed)
    return terminals
