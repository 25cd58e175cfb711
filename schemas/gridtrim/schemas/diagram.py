"""A substation's one-line diagram. Rows count downwards, and columns to the right."""

from typing import Literal

from pydantic import BaseModel, Field

from gridtrim.schemas.overview import StatusRow
from gridtrim.schemas.views import PointRow, View


class DiagramNode(BaseModel):
    """A busbar or a connection point, as a horizontal line."""

    name: str
    row: int
    first_column: int
    last_column: int
    is_busbar: bool
    bus: int | None = Field(description="the estimated bus; null while its switches isolate it")
    vm_pu: float | None
    quality: str | None


class DiagramSwitch(BaseModel):
    """A breaker or a disconnector, as a vertical line between two nodes."""

    column: int
    rows: list[int]
    is_breaker: bool
    status: StatusRow
    meters: list[PointRow]


class DiagramFeeder(BaseModel):
    """A branch's end or a piece of equipment, which hangs from a node."""

    kind: Literal["line", "transformer", "generator", "load", "shunt"]
    name: str
    row: int
    column: int
    p_mw: float | None = Field(description="estimated; positive away from the node")
    q_mvar: float | None
    status: StatusRow | None
    meters: list[PointRow]
    branch: int | None = None
    far_bus: int | None = None
    loading: float | None = None


class VoltageLevel(BaseModel):
    """A bus of the network file, with any that a switch joins to it."""

    bus: int
    name: str
    base_kv: float | None
    nodes: list[DiagramNode]
    switches: list[DiagramSwitch]
    feeders: list[DiagramFeeder]
    meters: list[PointRow] = Field(description="of its voltages and total injections")


class Diagram(View):
    """A substation, or a bus that is in none."""

    name: str
    levels: list[VoltageLevel]
