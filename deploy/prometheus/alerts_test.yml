rule_files: [alerts.yml]
evaluation_interval: 2s

tests:
  - name: a breakdown fires when it lasts, and clears
    interval: 2s
    input_series:
      - series: gridtrim_breakdown{grid="north"}
        values: 0 1 0 0 1 1 1 1 0
    alert_rule_test:
      - {eval_time: 2s, alertname: GridtrimBreakdown}
      - {eval_time: 10s, alertname: GridtrimBreakdown}
      - eval_time: 12s
        alertname: GridtrimBreakdown
        exp_alerts:
          - exp_labels: {grid: north, severity: critical}
            exp_annotations:
              summary: "north: bad data exceed what the meters can outvote"
              description: Do not trust the estimate at the buses that /v1/warnings names.
      - {eval_time: 16s, alertname: GridtrimBreakdown}

  - name: a feed that stops, or never starts, is stale
    interval: 2s
    input_series:
      - series: gridtrim_last_estimate_timestamp_seconds{grid="stops"}
        values: 0+2x20 40x29 102+2x10
      - series: gridtrim_last_estimate_timestamp_seconds{grid="never"}
        values: 0x60
      - series: gridtrim_stale_after_seconds{grid="stops"}
        values: 10x60
      - series: gridtrim_stale_after_seconds{grid="never"}
        values: 10x60
    alert_rule_test:
      - eval_time: 60s
        alertname: GridtrimEstimateStale
        exp_alerts:
          - &never
            exp_labels: {grid: never, severity: critical}
            exp_annotations:
              summary: "never: there is no fresh estimate"
              description: &why /readyz says why. Check the feed, the bus and gridtrim_rejected_total.
      - eval_time: 80s
        alertname: GridtrimEstimateStale
        exp_alerts:
          - *never
          - exp_labels: {grid: stops, severity: critical}
            exp_annotations: {summary: "stops: there is no fresh estimate", description: *why}
      - {eval_time: 110s, alertname: GridtrimEstimateStale, exp_alerts: [*never]}

  - name: a service that stops answering is down
    interval: 2s
    input_series:
      - series: up{job="gridtrim", instance="a"}
        values: 1x4 0x19 1x5
    alert_rule_test:
      - {eval_time: 20s, alertname: GridtrimDown}
      - eval_time: 40s
        alertname: GridtrimDown
        exp_alerts:
          - exp_labels: {job: gridtrim, instance: a, severity: critical}
            exp_annotations: &down
              summary: gridtrim does not answer
              description: There is no estimate. Read the service's log, and start it again.
      - {eval_time: 54s, alertname: GridtrimDown}

  - name: so is one that is not scraped at all
    alert_rule_test:
      - eval_time: 30s
        alertname: GridtrimDown
        exp_alerts:
          - {exp_labels: {job: gridtrim, severity: critical}, exp_annotations: *down}
