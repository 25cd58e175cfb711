"""An unmetered neighbour, and the reactive limits of generators that no meter sees."""

from dataclasses import replace

import numpy as np
import pytest

from engine.builders import Bench, case, codes, full_metering, meter, with_fields
from gridtrim.engine.problem.estimate import BusQuality, Verdict
from gridtrim.schemas.errors import InputError

ABROAD = range(80, 119)  # a third of IEEE 118


def halved(rng, forecasts):
    """The true grid with meters on its internal part, and a file whose external part is 30% off."""
    network = case("case118")
    is_abroad = np.isin(network.buses.id, ABROAD)
    network = with_fields(network, buses={"area": 1 + is_abroad})
    rows = full_metering(network)
    own = {name: row for name, row in rows.items() if int(row["rtu"][1:]) not in ABROAD}
    guessed = [name for name in rows.keys() - own.keys() if rows[name]["kind"].endswith("inj")]
    own |= {name: rows[name] | {"pseudo": 1, "sigma": 10} for name in sorted(guessed) * forecasts}
    bench = Bench(network, own)

    def spoilt(table):
        factor = 1 + 0.3 * rng.choice([-1, 1], len(table.node)) * is_abroad[table.node]
        return {"power": table.power * factor}

    bench.network = with_fields(
        network, loads=spoilt(network.loads), generators=spoilt(network.generators)
    )
    frame = bench.frame(rng=rng)
    wrong = 1 + 0.3 * rng.choice([-1, 1], len(frame.values)) * bench.points.pseudo
    return bench, replace(frame, values=frame.values * wrong), is_abroad


@pytest.mark.parametrize("forecasts", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_wrong_guesses_abroad_do_not_leak_and_do_not_degrade(seed, forecasts):
    bench, frame, is_abroad = halved(np.random.default_rng(seed), forecasts)
    alone, carried = bench.estimate(frame, pseudo="none"), bench.estimate(frame, external_areas=[2])
    assert (alone.status, carried.status) == ("degraded", "ok")
    assert np.isfinite(carried.buses.vm_pu).all()
    assert set(carried.buses.quality[~is_abroad]) == {BusQuality.GOOD}
    internal = ~is_abroad[bench.network.branches.nodes].any(axis=1)
    for power in ("p_mw", "q_mvar"):
        apart = abs(getattr(carried.branches, power) - getattr(alone.branches, power))[internal]
        assert apart.max() < 1.0  # the meters' sigma


def test_a_bad_meter_at_the_border_is_found_and_generators_abroad_keep_their_limits():
    bench, frame, is_abroad = halved(np.random.default_rng(0), False)
    frame.values[bench.index["P123from"]] += 40  # bus 77 to bus 80
    narrow = bench.network.generators.q_range / 5
    bench.network = with_fields(bench.network, generators={"q_range": narrow})
    units = is_abroad[bench.network.generators.node]
    low, high = 100 * bench.network.generators.q_limits[:, units]

    def excess(limits):
        estimate = bench.estimate(frame, external_areas=[2], limits=limits)
        assert bench.named(estimate) | bench.named(estimate, Verdict.QUESTIONABLE) >= {"P123from"}
        power = estimate.equipment().generator_power.imag[units]
        return np.maximum(power - high, low - power).max()

    assert excess("gaps") < 0.02 and excess("none") > 0.5


def test_a_limit_fills_a_gap_and_gives_way_to_meters_unless_told():
    network = case("case14")
    tight = network.generators.q_range.copy()
    tight[4] = -0.05, 0.1  # the condenser at bus 8, which truly gives 17.6 Mvar
    network = with_fields(network, generators={"q_range": tight})
    rows = full_metering(network)
    blind = {k: row for k, row in rows.items() if row["rtu"] != "R8" and k[1:] != "14from"}
    blind |= {"P8": meter("p_inj", 8, pseudo=1), "Q8": meter("q_inj", 8, pseudo=1, sigma=10)}
    blind |= {"free": meter("free_inj", 7)}
    for metering, limits, expected in (
        (blind, "gaps", 10), (blind, "none", 17.6), (rows, "gaps", 17.6), (rows, "everywhere", 10),
    ):  # fmt: skip
        bench = Bench(network, metering)
        estimate = bench.estimate(bench.frame(), limits=limits)
        assert estimate.buses.q_mvar[7] == pytest.approx(expected, abs=0.05)
        assert ("q_limit" in codes(estimate)) == (expected == 10)


def test_an_area_that_the_network_lacks_is_refused():
    with pytest.raises(InputError, match="no area 7, but 1"):
        Bench("case14").estimator(external_areas=[7])
