from types import SimpleNamespace

import numpy as np

from gridtrim.service.live.priority import BURST_GAP_S, MAX_WAIT_S, SHARE_S, FramePriority


def watched():
    state = SimpleNamespace(now=100.0, is_busy=False)
    priority = FramePriority(lambda: state.now)
    priority.watch(lambda: state.is_busy)
    return priority, state


def test_other_work_waits_for_a_burst_and_for_a_frame():
    priority, state = watched()
    assert not priority.must_wait()
    priority.note_burst()
    assert priority.must_wait()
    state.now += 2 * BURST_GAP_S
    assert not priority.must_wait()
    state.is_busy = True
    assert priority.must_wait()


def test_frames_that_never_pause_leave_other_work_its_share():
    priority, state = watched()
    state.is_busy = True
    free = [not priority.must_wait() for state.now in np.arange(100, 160, 0.01)]
    assert abs(np.mean(free) - SHARE_S / (SHARE_S + MAX_WAIT_S)) < 0.02
    assert not any(free[: int(100 * MAX_WAIT_S)])
