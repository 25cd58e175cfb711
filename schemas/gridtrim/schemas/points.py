"""The points file: its columns, kinds, units, default sigmas and limits."""

import math
from dataclasses import dataclass
from typing import Literal

COLUMNS = ("point", "rtu", "kind", "element", "end", "unit", "sigma")
OPTIONAL_COLUMNS = (
    "scale",
    "offset",
    "equipment",
    "element_type",
    "pseudo",
    "other_branches",
    "deadband",
    "scan_s",
    "full_scale",
)
ENDS = ("from", "to")

# A fully metered network of 70,000 buses has about 700,000 points, in 35 MiB.
MAX_POINTS = 5_000_000
MAX_BYTES = 512 * 2**20
# The buses of a grouped flow fill a dense block of the gain matrix.
MAX_GROUP_BRANCHES = 32

# Cautious figures for a whole SCADA chain, so that a meter with no stated sigma is not
# rejected for its ordinary noise. Those of power and current are per unit of the size of what is
# metered, which the network file gives: the MVA base says nothing about a meter.
DEFAULT_VOLTAGE_SIGMA_PU = 0.005
DEFAULT_POWER_SIGMA_PU = 0.02
DEFAULT_CURRENT_SIGMA_PU = 0.02
# A PMU may be 0.57 degrees off (1% vector error, IEEE C37.118.1), taken as three sigmas. Current
# transformers add more to that than voltage transformers do.
DEFAULT_VOLTAGE_ANGLE_SIGMA_RAD = math.radians(0.2)
DEFAULT_CURRENT_ANGLE_SIGMA_RAD = math.radians(0.5)
DEFAULT_ANGLE_DIFFERENCE_SIGMA_RAD = math.radians(0.3)  # of two such voltage angles
# A position is a whole step, commonly 0.00625 pu or more: this tells it from the next.
DEFAULT_TAP_SIGMA_PU = 0.001
DEFAULT_STEP_SIGMA = 0.1  # likewise, of a position that is sent as its number
# A sigma in per cent of the reading stops shrinking at this share of the full scale. So does the
# error of a current transformer (IEC 61869-2), and a meter that fails to zero gains no weight.
LEAST_READING_SHARE = 0.2
# A forecast is about ten times less certain than a meter.
DEFAULT_PSEUDO_FACTOR = 10.0
# Wider than any meter needs, and narrow enough that weights stay finite.
SIGMA_RANGE_PU = (1e-9, 1e9)

ElementType = Literal["bus", "node", "branch", "switch", "shunt", "generator", "load"]


@dataclass(frozen=True)
class Unit:
    """A unit of measurement. One of it is `size / base` in per unit."""

    base: Literal["one", "base_mva", "base_kv", "base_amperes"]
    size: float = 1.0


UNITS = {
    "pu": Unit("one"),
    "kV": Unit("base_kv"),
    "V": Unit("base_kv", 1e-3),
    "MVA": Unit("base_mva"),
    "kVA": Unit("base_mva", 1e-3),
    "MW": Unit("base_mva"),
    "Mvar": Unit("base_mva"),
    "kW": Unit("base_mva", 1e-3),
    "kvar": Unit("base_mva", 1e-3),
    "A": Unit("base_amperes"),
    "kA": Unit("base_amperes", 1e3),
    "step": Unit("one"),
    "deg": Unit("one", math.pi / 180),
}


@dataclass(frozen=True)
class PointKind:
    """The elements, units, ends and default sigma that go with one kind of point."""

    element_types: tuple[ElementType, ...]  # the first is the default
    units: tuple[str, ...] = ()  # none for a point that is no analog
    default_sigma_pu: float = 1.0
    end: Literal["never", "optional", "required"] = "never"
    has_readings: bool = True


_ACTIVE, _REACTIVE = ("MW", "kW", "pu"), ("Mvar", "kvar", "pu")
_THROUGH: tuple[ElementType, ...] = ("branch", "switch")

KINDS = {
    "vm": PointKind(("bus", "node"), ("pu", "kV", "V"), DEFAULT_VOLTAGE_SIGMA_PU),
    "p_inj": PointKind(("bus", "node"), _ACTIVE, DEFAULT_POWER_SIGMA_PU),
    "q_inj": PointKind(("bus", "node"), _REACTIVE, DEFAULT_POWER_SIGMA_PU),
    "p_gen": PointKind(("bus", "node", "generator"), _ACTIVE, DEFAULT_POWER_SIGMA_PU),
    "q_gen": PointKind(("bus", "node", "generator"), _REACTIVE, DEFAULT_POWER_SIGMA_PU),
    "p_load": PointKind(("bus", "node", "load"), _ACTIVE, DEFAULT_POWER_SIGMA_PU),
    "q_load": PointKind(("bus", "node", "load"), _REACTIVE, DEFAULT_POWER_SIGMA_PU),
    "p_flow": PointKind(_THROUGH, _ACTIVE, DEFAULT_POWER_SIGMA_PU, "required"),
    "q_flow": PointKind(_THROUGH, _REACTIVE, DEFAULT_POWER_SIGMA_PU, "required"),
    "status": PointKind(("branch", "switch", "shunt"), end="optional"),
    "zero_inj": PointKind(("bus", "node"), has_readings=False),
    "free_inj": PointKind(("bus", "node"), has_readings=False),
    "va": PointKind(("bus", "node"), ("deg",), DEFAULT_VOLTAGE_ANGLE_SIGMA_RAD),
    "im": PointKind(_THROUGH, ("A", "kA", "pu"), DEFAULT_CURRENT_SIGMA_PU, "required"),
    "ia": PointKind(_THROUGH, ("deg",), DEFAULT_CURRENT_ANGLE_SIGMA_RAD, "required"),
    "tap": PointKind(("branch",), ("pu",), DEFAULT_TAP_SIGMA_PU),
    "va_diff": PointKind(("branch",), ("deg",), DEFAULT_ANGLE_DIFFERENCE_SIGMA_RAD, "required"),
    "p_group": PointKind(("branch",), _ACTIVE, DEFAULT_POWER_SIGMA_PU, "required"),
    "q_group": PointKind(("branch",), _REACTIVE, DEFAULT_POWER_SIGMA_PU, "required"),
    "sm": PointKind(_THROUGH, ("MVA", "kVA", "pu"), DEFAULT_POWER_SIGMA_PU, "required"),
    "tap_position": PointKind(("branch",), ("step",), DEFAULT_STEP_SIGMA),
    "shift_position": PointKind(("branch",), ("step",), DEFAULT_STEP_SIGMA),
    "shunt_step": PointKind(("shunt",), ("step",), DEFAULT_STEP_SIGMA),
    "q_shunt": PointKind(("shunt",), _REACTIVE, DEFAULT_POWER_SIGMA_PU),
    "ignore": PointKind(("bus",)),
}
