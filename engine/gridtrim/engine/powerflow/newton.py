"""AC power flow by Newton's method. Generators have no reactive limits."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from gridtrim.engine.network import equations
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import injection_of
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask, summed
from gridtrim.engine.topology.graph import first_of_each, islands
from gridtrim.schemas.errors import ConvergenceError

# Far below any meter's noise, so a simulated zero injection is exact for every purpose.
TOLERANCE_PU = 1e-9
# A mismatch is a difference of terms as large as the bus's admittances, so its rounding scales too.
ROUNDING = 20 * np.finfo(float).eps
# Most of these are cheap steps on a kept factor.
MAX_STEPS = 60
# A step costs about a thirtieth of a factorisation, so a factor is kept while each step
# leaves less than this share of the mismatch.
KEEP_FACTOR_BELOW = 0.25
# A Newton step that must be cut shorter than this has met the limit of loadability.
SHORTEST_STEP = 1 / 64


@dataclass(frozen=True)
class Solution:
    """The voltages of a solved power flow, and every quantity that follows from them."""

    state: Floats  # (buses, 2); the rows of dead buses mean nothing
    live: Mask  # the buses that a running generator reaches
    quantities: Floats  # as `equations.measure` orders them; 0 where the grid is dead


def bus_loads(network: Network) -> Complexes:
    return summed(network.nodes.bus[network.loads.node], network.loads.power, len(network.buses.id))


def bus_generation(network: Network) -> Complexes:
    generators, bus = network.generators, network.nodes.bus[network.generators.node]
    return summed(bus, generators.power * generators.in_service, len(network.buses.id))


def solve_case(network: Network) -> Solution:
    """The power flow at the file's own loads, dispatch and statuses."""
    flow = PowerFlow(network, network.branches.closed)
    return flow.solve(bus_generation(network) - bus_loads(network))


class PowerFlow:
    """The equations of one set of branch statuses, and the last factor, which it reuses."""

    def __init__(self, network: Network, closed: Mask) -> None:
        self._network, self.closed = network, closed
        buses, bus_of_node = len(network.buses.id), network.nodes.bus
        self._incidence = equations.build_incidence(network, bus_of_node)
        self._y = equations.build_admittance(network, bus_of_node, closed, network.shunts.closed)
        self.island = islands(buses, self._incidence.bus.reshape(-1, 2)[closed.all(axis=1)])
        self._setpoint, slack = _setpoints_and_slacks(network, self.island)
        self.live = np.isin(self.island, self.island[slack])
        free = np.stack([self.live, self.live & np.isnan(self._setpoint)], axis=1)
        free[slack] = False
        # P goes with the angle and Q with the magnitude, so one index serves rows and columns.
        self._free = np.flatnonzero(free)
        injections = injection_of(buses, *np.divmod(self._free, 2))
        self._pattern = equations.pattern_of(self._incidence, injections)
        admittance = np.bincount(self._incidence.bus, np.abs(self._y.own), buses)
        self._tolerance = TOLERANCE_PU + ROUNDING * admittance[self._free // 2]
        self._factor: SuperLU[np.float64] | None = None

    def solve(self, injection: Complexes, start: Floats | None = None) -> Solution:
        """Raises ConvergenceError. Without a start, it starts from the file's voltages."""
        if self._factor is not None:
            try:
                return self._iterate(injection, start)
            except ConvergenceError:  # far from its own state, a kept factor can lead astray
                self._factor = None
        return self._iterate(injection, start)

    def _iterate(self, injection: Complexes, start: Floats | None) -> Solution:
        buses = self._network.buses
        state = np.stack([buses.va_rad, buses.vm_pu], axis=1) if start is None else start.copy()
        regulated = ~np.isnan(self._setpoint)
        state[regulated, MAGNITUDE] = self._setpoint[regulated]
        target = np.stack([injection.real, injection.imag], axis=1).ravel()[self._free]
        mismatch = self._mismatch(state, target)
        for _ in range(MAX_STEPS):
            if np.all(np.abs(mismatch) <= self._tolerance):
                return self._solution(state)
            state, mismatch = self._step(state, target, mismatch)
        raise self._failure(mismatch)

    def _mismatch(self, state: Floats, target: Floats) -> Floats:
        return target - equations.measure(self._incidence, self._y, state)[self._pattern.quantity]

    def _step(self, state: Floats, target: Floats, mismatch: Floats) -> tuple[Floats, Floats]:
        def try_step(step: Floats) -> tuple[Floats, Floats, float]:
            trial = state.copy()
            trial.ravel()[self._free] += step
            remaining = self._mismatch(trial, target)
            after, before = (np.linalg.norm(x / self._tolerance) for x in (remaining, mismatch))
            share = after / before
            return trial, remaining, float(share) if trial[:, MAGNITUDE].min() > 0 else np.inf

        if self._factor is not None:
            trial, remaining, share = try_step(self._factor.solve(mismatch))
            if share < KEEP_FACTOR_BELOW:
                return trial, remaining
        try:
            self._factor = self._factorised(state)
        except RuntimeError as singular:
            raise self._failure(mismatch) from singular
        step, length = self._factor.solve(mismatch), 1.0
        while length >= SHORTEST_STEP:
            trial, remaining, share = try_step(length * step)
            if share < 1:
                return trial, remaining
            length /= 2
        raise self._failure(mismatch)

    def _factorised(self, state: Floats) -> "SuperLU[np.float64]":
        pattern, size = self._pattern, len(self._free)
        jacobian = equations.build_jacobian(self._incidence, self._y, pattern, state)
        rows = sp.csr_array(
            (jacobian.ravel(), (2 * pattern.column[:, None] + [0, 1]).ravel(), 2 * pattern.start),
            shape=(size, state.size),
        )
        # The pattern is symmetric and the diagonal strong, so pivots can mostly stay on it.
        return splu(
            rows.tocsc()[:, self._free],
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )

    def _solution(self, state: Floats) -> Solution:
        quantities = equations.measure(self._incidence, self._y, state)
        site = equations.site_bus(self._incidence, np.arange(len(quantities)))
        return Solution(self._with_reference_angles(state), self.live, quantities * self.live[site])

    def _with_reference_angles(self, state: Floats) -> Floats:
        """An island's reference bus keeps the file's angle; without one, its lowest id is at 0."""
        buses = self._network.buses
        reference = first_of_each(self.island, np.lexsort((buses.id, ~buses.reference)))
        angle = np.where(buses.reference[reference], buses.va_rad[reference], 0.0)
        state[:, ANGLE] += (angle - state[reference, ANGLE])[self.island]
        return state

    def _failure(self, mismatch: Floats) -> ConvergenceError:
        network, worst = self._network, int(np.argmax(np.abs(mismatch)))
        bus, reactive = divmod(int(self._free[worst]), 2)
        return ConvergenceError(
            f"the power flow of {network.name} does not converge: "
            f"{abs(mismatch[worst]) * network.base_mva:.3g} {'Mvar' if reactive else 'MW'} "
            f"is left unbalanced at bus {network.buses.id[bus]}; "
            "check the file's loads, dispatch and starting voltages"
        )


def _setpoints_and_slacks(network: Network, island: Ints) -> tuple[Floats, Ints]:
    """The voltage that each bus holds, or NaN, and the slack bus of each island that has power.

    The slack is the reference bus if a generator runs there, else the largest plant.
    """
    buses, generators = network.buses, network.generators
    bus = network.nodes.bus[generators.node]
    regulating = generators.in_service & ~np.isnan(generators.vm_pu)
    setpoint = np.full(len(buses.id), np.nan)
    setpoint[bus[regulating]] = generators.vm_pu[regulating]
    plants = np.unique(bus[generators.in_service])
    keys = (-bus_generation(network).real, np.isnan(setpoint), ~buses.reference)
    slack = first_of_each(island, plants[np.lexsort([key[plants] for key in keys])])
    setpoint[slack] = np.where(np.isnan(setpoint[slack]), buses.vm_pu[slack], setpoint[slack])
    return setpoint, slack
