"""The values and derivatives of the derived rows, from those of the voltages and flows."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.derived import SMALL_CURRENT, DerivedRows
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, Incidence, Pattern
from gridtrim.engine.network.quantities import flow_of
from gridtrim.engine.runtime.arrays import Complexes, Floats, Mask


def wrapped(angle: Floats) -> Floats:
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


class DerivedEquations(NamedTuple):
    """The derived rows with their readings, as the equations need them.

    A current is far from linear near zero, where a flat start has it. The rough model is for such
    starts. It splits a phasor into parts along and across its reading, which are linear in the
    voltages, and ignores any other current.
    """

    derived: DerivedRows
    incidence: Incidence
    reading: Floats  # of each derived row
    rough: Mask | None  # in a rough model, the rows that are halves of phasors

    def values(self, state: Floats, quantities: Floats) -> Floats:
        """An angle is given within half a turn of its reading, so no residual needs wrapping."""
        derived, bus = self.derived, self.incidence.bus
        kind, t, angle = derived.kind[derived.owner], derived.terminal, state[:, ANGLE]
        flow = quantities[flow_of(len(state), t, kind == Kind.Q_GROUP)]
        terms = np.where(kind == Kind.VA_DIFF, angle[bus[t]] - angle[bus[t ^ 1]], flow)
        sums = np.bincount(derived.owner, terms, len(derived.kind))
        out = np.where(derived.kind == Kind.VA, angle[derived.bus], sums)
        out[derived.currents] = self._of_currents(self._currents(state, quantities))[0]
        return np.where(derived.is_angle, self.reading + wrapped(out - self.reading), out)

    def fill_jacobian(
        self, pattern: Pattern, state: Floats, quantities: Floats, flows: Floats, out: Floats
    ) -> None:
        """`flows` are the `flow_derivatives` at this state, and `out` is the Jacobian."""
        derived = self.derived
        kind, t = derived.kind[derived.owner], derived.terminal
        terms, turning = flows[t, (kind == Kind.Q_GROUP) * 1], np.zeros(len(t))
        terms[kind == Kind.VA_DIFF] = 1.0, 0.0, 0.0
        own, near = derived.current_terms, state[derived.bus[derived.currents]]
        current = self._currents(state, quantities)
        gain = self._of_currents(current)[1]
        # I = conj(S / V), so it changes with S, and with the magnitude and the angle of V.
        change = (flows[t[own], 0] - 1j * flows[t[own], 1]) * self._per_power(state)[:, None]
        change[:, 1] -= current / near[:, MAGNITUDE] * (derived.kind[derived.currents] != Kind.SM)
        terms[own], turning[own] = (gain[:, None] * change).real, (gain * 1j * current).real
        entries = derived.entries(pattern)
        out[entries, ANGLE], out[entries, MAGNITUDE] = terms[:, 0] + turning, terms[:, 1]
        out[entries + 1, ANGLE], out[entries + 1, MAGNITUDE] = -terms[:, 0], terms[:, 2]
        out[pattern.start[derived.row[derived.kind == Kind.VA]], ANGLE] = 1.0

    def by_flow(self, state: Floats, quantities: Floats) -> Floats:
        """(terms, P or Q): each term's derivative by its terminal's flow."""
        derived = self.derived
        out: Floats = 1.0 * (
            derived.kind[derived.owner, None] == np.array([Kind.P_GROUP, Kind.Q_GROUP])
        )
        gain = self._of_currents(self._currents(state, quantities))[1]
        gain = gain * self._per_power(state)
        out[derived.current_terms] = np.c_[gain.real, gain.imag]
        return out

    def current_change(
        self, used: Mask, one: tuple[Floats, Floats], other: tuple[Floats, Floats]
    ) -> float:
        """The largest share by which a current differs between two states and their quantities."""
        own = self.derived.currents
        bus, small = self.derived.bus[own], SMALL_CURRENT * self.derived.local_sigma[own]
        now, then = (self._currents(*at) * np.exp(-1j * at[0][bus, ANGLE]) for at in (one, other))
        share = abs(now - then) / np.maximum(abs(then), small)
        return float(share.max(initial=0.0, where=used[self.derived.row[own]]))

    def _currents(self, state: Floats, quantities: Floats) -> Complexes:
        derived = self.derived
        p = flow_of(len(state), derived.terminal[derived.current_terms], 0)
        current: Complexes = (quantities[p] - 1j * quantities[p + 1]) * self._per_power(state)
        return current

    def _per_power(self, state: Floats) -> Complexes:
        """1 / conj(V) at each current's bus. For an apparent power, V has a size of 1."""
        own = self.derived.currents
        near = state[self.derived.bus[own]]
        size = np.where(self.derived.kind[own] == Kind.SM, 1.0, near[:, MAGNITUDE])
        return np.asarray(np.exp(1j * near[:, ANGLE]) / size, np.complex128)

    def _of_currents(self, current: Complexes) -> tuple[Floats, Complexes]:
        """Each row's value, and the g for which its change is the real part of g dI."""
        derived, own = self.derived, self.derived.currents
        is_size = derived.is_size[own]
        size = abs(current)
        local_sigma = derived.local_sigma[own]
        if self.rough is not None:
            return self._roughly(current, is_size, self.rough[own])
        # The cone |I| gets a round tip: a cubic that is flat at zero and meets it smoothly.
        small = SMALL_CURRENT * local_sigma
        share = np.minimum(size / small, 1.0)
        by_size = (4 - 3 * share) / np.maximum(size, small)
        by_angle = -1j / np.maximum(size, local_sigma) ** 2
        value = np.where(is_size, size * share * (2 - share), np.angle(current))
        return value, np.where(is_size, by_size, by_angle) * current.conj()

    def _roughly(self, current: Complexes, is_size: Mask, whole: Mask) -> tuple[Floats, Complexes]:
        own = self.derived.currents
        mine, theirs = self.reading[own], self.reading[self.derived.partner[own]]
        across = -1j * np.exp(-1j * mine) / np.where(whole & ~is_size, theirs, 1.0)
        gain = np.where(is_size, np.exp(-1j * theirs), across) * whole
        return np.where(is_size & whole, 0.0, mine) + (gain * current).real, gain
