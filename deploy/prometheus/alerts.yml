groups:
  - name: gridtrim
    rules:
      - alert: GridtrimBreakdown
        expr: gridtrim_breakdown == 1
        for: 4s  # three frames in a row: a blip of one pages nobody
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: bad data exceed what the meters can outvote"
          description: Do not trust the estimate at the buses that /v1/warnings names.

      # The timestamp is 0 until the first estimate, so a feed that never starts fires this too.
      - alert: GridtrimEstimateStale
        expr: time() - gridtrim_last_estimate_timestamp_seconds > gridtrim_stale_after_seconds
        for: 20s  # a restart has its first estimate by then
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: there is no fresh estimate"
          description: /readyz says why. Check the feed, the bus and gridtrim_rejected_total.

      # A service that is down exports nothing, so the rules above cannot see it.
      - alert: GridtrimDown
        expr: up{job="gridtrim"} == 0 or absent(up{job="gridtrim"})
        for: 20s
        labels: {severity: critical}
        annotations:
          summary: gridtrim does not answer
          description: There is no estimate. Read the service's log, and start it again.
