import json

from gridtrim.service.monitoring.logs import BURST, PERIOD_S, JsonFormatter, LogThrottle


def test_repeated_trouble_is_logged_a_few_times_and_then_counted(caplog):
    now = [0.0]
    throttle = LogThrottle(lambda: now[0])
    for _ in range(BURST + 5):
        throttle.warn("rejected", "bad_value", "again")
    throttle.warn("rejected", "bad_time", "another kind")
    now[0] = PERIOD_S
    throttle.warn("rejected", "bad_value", "100%s\n\x1b[2J")
    lines = [JsonFormatter("north").format(record) for record in caplog.records]
    assert len(lines) == BURST + 2 and all(line.isprintable() for line in lines)
    expected = {"grid": "north", "level": "warning", "message": "100%s\n\x1b[2J", "not_logged": 5}
    assert json.loads(lines[-1]).items() >= expected.items()
