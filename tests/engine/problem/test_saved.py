import io
import json
from dataclasses import replace

import numpy as np
import pytest

from engine.builders import Bench, assert_identical, estimator_for, simulated
from gridtrim.schemas.errors import InputError


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pseudo", ["points", "last", "case"])
def test_a_restored_estimator_goes_on_identically(pseudo, seed):
    simulator, rng = simulated("case_ieee30", seed=seed), np.random.default_rng(seed)
    original = estimator_for(simulator, pseudo=pseudo)
    for fault in ("clean", "gross", "rtu_frozen", "switching", "gaps", "heavy", "clean"):
        simulator.plant("clean" if fault == "gaps" else fault)
        lost = (fault == "gaps") & (rng.random(len(simulator.points.name)) < 0.6)
        for _ in range(3):
            restored, frame = estimator_for(simulator, pseudo=pseudo), simulator.scan().frame
            frame = replace(frame, values=np.where(lost, np.nan, frame.values))
            restored.restore(original.save())
            assert_identical(original.step(frame), restored.step(frame))


def test_it_goes_on_identically_when_saved_after_a_failed_frame():
    bench, rng = Bench("case14"), np.random.default_rng(0)
    original, restored = bench.estimator(), bench.estimator()
    for read in ({}, {}, dict.fromkeys(bench.index, np.nan)):
        original.step(bench.frame(rng=rng, read=read))
    restored.restore(original.save())
    frame = bench.frame(rng=rng)
    assert_identical(original.step(frame), restored.step(frame))


def tracking(name="case14"):
    bench = Bench(name)
    estimator = bench.estimator()
    estimator.step(bench.frame())
    return estimator


def rewritten(saved, without="", header=None):
    arrays, out = dict(np.load(io.BytesIO(saved))), io.BytesIO()
    if header is not None:
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(out, **{name: array for name, array in arrays.items() if name != without})
    return out.getvalue()


DAMAGE = {
    "empty": lambda saved: b"",
    "text": lambda saved: b"not a state",
    "cut short": lambda saved: saved[: len(saved) // 2],
    "no header": lambda saved: rewritten(saved, without="header"),
    "another header": lambda saved: rewritten(saved, header={"name": "other"}),
    "no state": lambda saved: rewritten(saved, without="state"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_garbage_is_refused_and_changes_nothing(damage):
    estimator, frame = tracking(), Bench("case14").frame()
    with pytest.raises(InputError, match="damaged"):
        estimator.restore(DAMAGE[damage](estimator.save()))
    assert_identical(estimator.step(frame), tracking().step(frame))


def test_a_flipped_byte_is_refused_or_harmless():
    estimator, escaped = tracking(), set()
    saved = estimator.save()
    for at in range(0, len(saved), 41):
        try:
            estimator.restore(saved[:at] + bytes([saved[at] ^ 0xFF]) + saved[at + 1 :])
        except InputError:
            continue
        except Exception as error:
            escaped.add(type(error))
    assert escaped == set()


def test_the_state_of_another_model_or_a_later_version_is_refused():
    with pytest.raises(InputError, match="another network"):
        tracking().restore(tracking("case9").save())
    with pytest.raises(InputError, match="upgrade"):
        tracking().restore(rewritten(tracking().save(), header={"version": 999}))
