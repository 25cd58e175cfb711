"""gridtrim's own network file. Per unit is on `base_mva` and the base voltage of each bus."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

FORMAT, VERSION = "gridtrim-network", 2  # version 2 only adds fields to version 1
# A network of 70,000 buses, with ten nodes in each, takes about 200 MiB.
MAX_BYTES = 512 * 2**20
# Whole numbers up to here are exact as floats, and so in any JSON client.
MAX_NUMBER = 10**15
MAX_POSITIONS = 1001  # of a tap changer or a switched shunt; real ones have up to about a hundred

Number = Annotated[int, Field(ge=0, le=MAX_NUMBER)]
Positive = Annotated[float, Field(gt=0)]
NodeKey = Annotated[str | int, Field(description="a node's name, or its place in `nodes`, from 1")]


class Strict(BaseModel):
    """A part of a network file. Unknown keys, wrong types and infinite numbers are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Named(Strict):
    """An element with a name."""

    name: str


class VoltageLevel(Named):
    """The part of a substation at one nominal voltage."""

    base_kv: Positive | None = Field(None, description="for its buses that give none")


class Location(Strict):
    """A position on the earth."""

    latitude: float = Field(ge=-90, le=90, description="degrees north, WGS 84")
    longitude: float = Field(ge=-180, le=180, description="degrees east, WGS 84")


class Substation(Named):
    """A site, with its voltage levels."""

    location: Location | None = None
    voltage_levels: list[VoltageLevel] = []


class Bus(Named):
    """Nodes that are normally joined. Switching may split it, or merge it with another."""

    id: Number
    substation: str = ""
    voltage_level: str = Field("", description="one of its substation's")
    base_kv: Positive | None = Field(None, description="line to line")
    area: Number = 0
    reference: bool = Field(False, description="it is the angle reference of its island")
    in_service: bool = True
    vm_pu: Positive = Field(1.0, description="a starting guess")
    va_deg: float = 0.0
    vm_min_pu: Positive | None = Field(None, description="the least in normal operation")
    vm_max_pu: Positive | None = None


class Node(Named):
    """A connection point. When a bus splits, the part with its first node keeps its id."""

    bus: Number


class Switch(Named):
    """A breaker or a disconnector between two nodes."""

    kind: Literal["breaker", "disconnector"]
    from_node: NodeKey
    to_node: NodeKey
    closed: bool = True


class Impedance(Strict):
    """A series impedance, and its rating."""

    r_pu: float = 0.0
    x_pu: float
    rating_mva: Positive | None = None
    emergency_rating_mva: Positive | None = None


class Range(Strict):
    """What a tap changer or a switched shunt can reach."""

    min: float
    max: float
    step: Positive | None = Field(None, description="counted from min; without it, any value")


class TapTable(Strict):
    """A transformer at each position of one tap changer. A list that is left out does not vary."""

    first_position: int = Field(1, ge=-MAX_POSITIONS, le=MAX_POSITIONS)
    ratio: list[Positive] = Field([], max_length=MAX_POSITIONS)
    shift_deg: list[float] = Field([], max_length=MAX_POSITIONS)
    r_pu: list[float] = Field([], max_length=MAX_POSITIONS)
    x_pu: list[float] = Field([], max_length=MAX_POSITIONS)


class StepTable(Strict):
    """A switched shunt at each of its steps."""

    first_step: int = Field(0, ge=-MAX_POSITIONS, le=MAX_POSITIONS)
    b_mvar: list[float] = Field(min_length=2, max_length=MAX_POSITIONS)


class Tap(Strict):
    """A transformer's ratio and phase shift, and their ranges."""

    ratio: Positive = Field(1.0, description="off-nominal, at the from end or the winding's node")
    shift_deg: float = Field(0.0, description="by which that end leads")
    ratio_range: Range | None = Field(None, description="default: within 25% of ratio")
    shift_range_deg: Range | None = Field(
        None, description="default: within 60 of shift_deg, or fixed if that is a multiple of 30"
    )
    ratio_table: TapTable | None = Field(None, description="it gives the range, if none is given")
    shift_table: TapTable | None = None


class Section(Impedance, Named):
    """A pi section, with a shunt admittance at each end."""

    from_node: NodeKey
    to_node: NodeKey
    g_from_pu: float = 0.0
    b_from_pu: float = 0.0
    g_to_pu: float = 0.0
    b_to_pu: float = 0.0
    from_closed: bool = True
    to_closed: bool = True
    switch_link: bool = Field(False, description="it only carries the flow of a metered switch")


class Line(Section):
    """An overhead line or a cable."""

    kind: Literal["line"]


class Transformer(Tap, Section):
    """Two windings: an ideal transformer at the from end, and then the pi section."""

    kind: Literal["transformer"]


class Winding(Tap, Impedance):
    """One leg of the star equivalent."""

    node: NodeKey
    g_pu: float = Field(0.0, description="magnetising, between the ratio and the impedance")
    b_pu: float = 0.0
    closed: bool = True


class ThreeWindingTransformer(Named):
    """Three windings, which become a star bus and the branches NAME-1, NAME-2 and NAME-3."""

    windings: list[Winding] = Field(min_length=3, max_length=3)
    star_bus: Number | None = Field(None, description="its id (default: after the highest)")


class Shunt(Named):
    """A capacitor, a reactor or another admittance to ground."""

    node: NodeKey
    g_mw: float = Field(0.0, description="consumed at 1 pu")
    b_mvar: float = Field(0.0, description="produced at 1 pu: positive for a capacitor")
    b_range_mvar: Range | None = Field(
        None, description="of a switched bank. Default: from 0 to four times b_mvar"
    )
    step_table: StepTable | None = Field(None, description="it gives the range, if none is given")
    closed: bool = True


class Load(Named):
    """A consumer at a node."""

    node: NodeKey
    p_mw: float = Field(0.0, description="consumed; a starting guess")
    q_mvar: float = 0.0


class Generator(Named):
    """A generator at a node, with its voltage set point and reactive limits."""

    node: NodeKey
    p_mw: float = Field(0.0, description="produced; a starting guess")
    q_mvar: float = 0.0
    vm_pu: Positive | None = Field(None, description="the voltage that it holds, if any")
    in_service: bool = True
    q_min_mvar: float | None = None
    q_max_mvar: float | None = None
    p_min_mw: float | None = None
    p_max_mw: float | None = None


class NetworkFile(Strict):
    """A balanced network. Every element but a bus has its place in its list, from 1, as its id."""

    schema_url: str = Field("", alias="$schema", description="for editors; it is not read")
    format: Literal["gridtrim-network"]
    version: Literal[1, 2]
    name: str = Field("", description="default: the file's stem")
    base_mva: Positive
    notes: list[str] = Field([], description="what an import approximated; shown on loading")
    substations: list[Substation] = []
    buses: list[Bus] = Field(min_length=1)
    nodes: list[Node] = Field([], description="a bus with none gets one, of its own name")
    switches: list[Switch] = []
    branches: list[Annotated[Line | Transformer, Field(discriminator="kind")]] = []
    three_winding_transformers: list[ThreeWindingTransformer] = []
    shunts: list[Shunt] = []
    loads: list[Load] = []
    generators: list[Generator] = []


def json_schema() -> dict[str, Any]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | NetworkFile.model_json_schema()
