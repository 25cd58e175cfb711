from types import SimpleNamespace

from gridtrim.service.live.backlog import MAX_POINTS, MIN_FRAMES, Backlog


def filled(frames, points=100):
    state = SimpleNamespace(now=0.0, skips=[])
    backlog = Backlog(points, 2.0, lambda: state.now, state.skips.append)
    for frame in range(frames):
        backlog.put(frame)
    return backlog, state


def test_a_burst_is_worked_through_until_a_frame_has_waited_a_scan():
    backlog, state = filled(6)
    state.now = 1.5
    assert [backlog.take(), backlog.take()] == [(0, 1.5), (1, 1.5)]
    state.now = 2.5
    assert (backlog.take(), state.skips) == ((5, 2.5), [3])


def test_a_large_grid_keeps_few_frames_waiting():
    backlog, state = filled(10, points=MAX_POINTS)
    assert (backlog.take()[0], sum(state.skips)) == (10 - MIN_FRAMES, 10 - MIN_FRAMES)


def test_closing_leaves_the_newest_frame():
    backlog, _ = filled(3)
    backlog.close()
    assert [backlog.take(), backlog.take()] == [(2, 0.0), None]
