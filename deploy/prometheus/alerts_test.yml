# Each test lists all that fires, so it also shows that nothing else does. Grid n has estimators a and b.
rule_files: [alerts.yml]
evaluation_interval: 2s

tests:
  - name: a breakdown fires at its third frame, once for two estimators, and clears
    interval: 2s
    input_series:
      - &up {series: 'up{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="b"}', values: 0x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="b", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 0 1 0 0 1 1 1 1 0}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="b"}', values: 0 1 0 0 1 1 1 1 0}
    promql_expr_test:
      - {eval_time: 10s, expr: 'count_over_time(ALERTS{alertstate="firing"}[10s])'}
      - eval_time: 12s
        expr: &firing 'count by (alertname, grid) (ALERTS{alertstate="firing"})'
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}
      - {eval_time: 16s, expr: *firing}
    alert_rule_test:
      - eval_time: 12s
        alertname: GridtrimBreakdown
        exp_alerts:
          - exp_labels: {grid: "n", severity: critical}
            exp_annotations:
              summary: "n: bad data exceed what the meters can outvote"
              description: Do not trust the estimate at the buses that /v1/warnings names.
              runbook: docs/runbook.md#gridtrimbreakdown

  - name: every condition of a frame fires when it lasts, and clears
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 0 1x179 0x5}
      - {series: 'gridtrim_failed_rtus{grid="n", job="gridtrim", instance="a"}', values: 0 1x179 0x5}
      - {series: 'gridtrim_topology_errors{grid="n", job="gridtrim", instance="a"}', values: 0 1x179 0x5}
      - {series: 'gridtrim_unobservable_buses{grid="n", job="gridtrim", instance="a"}', values: 0 1x179 0x5}
      - {series: 'gridtrim_skewed_rtus{grid="n", job="gridtrim", instance="a"}', values: 0 1x179 0x5}
      - {series: 'gridtrim_rtus{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_live_rtus{grid="n", job="gridtrim", instance="a"}', values: 1 0x179 1x5}
    promql_expr_test:
      - eval_time: 8s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}
      - eval_time: 10s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimRtuFailed", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimRtuSilent", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimWrongStatus", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimUnobservable", grid="n"}', value: 1}
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimRtuFailed", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimRtuSilent", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimWrongStatus", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimUnobservable", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimClockSkew", grid="n"}', value: 1}
      - {eval_time: 6m2s, expr: *firing}

  - name: blips of one frame fire nothing
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 0 1 0 1 0 1 0 1 0 1 0x200}
      - {series: 'gridtrim_failed_rtus{grid="n", job="gridtrim", instance="a"}', values: 0 1 0 1 0 1 0 1 0 1 0x200}
      - {series: 'gridtrim_topology_errors{grid="n", job="gridtrim", instance="a"}', values: 0 1 0 1 0 1 0 1 0 1 0x200}
      - {series: 'gridtrim_unobservable_buses{grid="n", job="gridtrim", instance="a"}', values: 0 1 0 1 0 1 0 1 0 1 0x200}
      - {series: 'gridtrim_skewed_rtus{grid="n", job="gridtrim", instance="a"}', values: 0 1 0 1 0 1 0 1 0 1 0x200}
      - {series: 'gridtrim_rtus{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_live_rtus{grid="n", job="gridtrim", instance="a"}', values: 1 0 1 0 1 0 1 0 1 0 1x200}
    promql_expr_test:
      - {eval_time: 6m, expr: 'count_over_time(ALERTS{alertstate="firing"}[6m])'}

  - name: nor does one bad frame after which the frames stop
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1 2 3x200}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 0 0 1x200}
      - {series: 'gridtrim_failed_rtus{grid="n", job="gridtrim", instance="a"}', values: 0 0 1x200}
      - {series: 'gridtrim_topology_errors{grid="n", job="gridtrim", instance="a"}', values: 0 0 1x200}
      - {series: 'gridtrim_unobservable_buses{grid="n", job="gridtrim", instance="a"}', values: 0 0 1x200}
      - {series: 'gridtrim_skewed_rtus{grid="n", job="gridtrim", instance="a"}', values: 0 0 1x200}
      - {series: 'gridtrim_rtus{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_live_rtus{grid="n", job="gridtrim", instance="a"}', values: 1 1 0x200}
    promql_expr_test:
      - {eval_time: 6m, expr: 'count_over_time(ALERTS{alertstate="firing"}[6m])'}

  - name: at a scan of 20 s, a blip that is scraped ten times fires nothing, and three frames do
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1x9 2x9 3x9 4x9 5x9 6x9}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 0x9 1x9 0x9 1x29}
    promql_expr_test:
      - {eval_time: 98s, expr: 'count_over_time(ALERTS{alertstate="firing"}[98s])'}
      - eval_time: 100s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}

  - name: a restart counts frames afresh
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 100 101 1+1x5}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 0 1x6}
    promql_expr_test:
      - {eval_time: 6s, expr: 'count_over_time(ALERTS{alertstate="firing"}[6s])'}
      - eval_time: 8s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}

  - name: a standby's own frames fire nothing
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="b"}', values: 0x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="b", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 0x30}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="b"}', values: 1x30}
      - {series: 'gridtrim_last_estimate_timestamp_seconds{grid="n", job="gridtrim", instance="b"}', values: 0x30}
      - {series: 'gridtrim_stale_after_seconds{grid="n", job="gridtrim", instance="b"}', values: 10x30}
    promql_expr_test:
      - {eval_time: 1m, expr: 'count_over_time(ALERTS{alertstate="firing"}[1m])'}

  - name: a takeover neither clears a breakdown nor fires anything else
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x9 stale}
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="b"}', values: 0x12 1x30}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1+1x9 stale}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="b", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="a"}', values: 1x9 stale}
      - {series: 'gridtrim_breakdown{grid="n", job="gridtrim", instance="b"}', values: 1x40}
    promql_expr_test:
      - eval_time: 22s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}
      - eval_time: 40s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBreakdown", grid="n"}', value: 1}

  - name: a feed that stops is stale, until it is back
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_stale_after_seconds{grid="n", job="gridtrim", instance="a"}', values: 10x60}
      - {series: 'gridtrim_last_estimate_timestamp_seconds{grid="n", job="gridtrim", instance="a"}', values: 0+2x20 40x29 102+2x10}
    promql_expr_test:
      - {eval_time: 70s, expr: 'count_over_time(ALERTS{alertstate="firing"}[70s])'}
      - eval_time: 80s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimEstimateStale", grid="n"}', value: 1}
      - {eval_time: 110s, expr: *firing}

  - name: so is one that never starts, though its RTUs are not called silent
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_stale_after_seconds{grid="n", job="gridtrim", instance="a"}', values: 10x60}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 0x60}
      - {series: 'gridtrim_last_estimate_timestamp_seconds{grid="n", job="gridtrim", instance="a"}', values: 0x60}
      - {series: 'gridtrim_rtus{grid="n", job="gridtrim", instance="a"}', values: 9x60}
      - {series: 'gridtrim_live_rtus{grid="n", job="gridtrim", instance="a"}', values: 0x60}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimEstimateStale", grid="n"}', value: 1}

  - name: one estimator down is a warning, and both down page
    interval: 2s
    input_series:
      - {series: 'up{grid="n", job="gridtrim", instance="a"}', values: 1 0x79 1x5}
      - {series: 'up{grid="n", job="gridtrim", instance="b"}', values: 1x49 0x30 1x5}
    promql_expr_test:
      - {eval_time: 1m, expr: 'count_over_time(ALERTS{alertstate="firing"}[1m])'}
      - eval_time: 90s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimInstanceDown", grid="n"}', value: 1}
      - eval_time: 130s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimInstanceDown", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimDown", grid="n"}', value: 1}
      - {eval_time: 164s, expr: *firing}

  - name: a target with no grid label is down by itself
    interval: 2s
    input_series:
      - *up
      - {series: 'up{job="gridtrim", instance="c"}', values: 0x20}
    promql_expr_test:
      - eval_time: 30s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimDown"}', value: 1}

  - name: no estimator is scraped at all
    interval: 2s
    input_series:
      - {series: 'up{job="other"}', values: 1x20}
    promql_expr_test:
      - eval_time: 30s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimDown"}', value: 1}

  - name: no leader, then one, then two
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1 0x14 1x60}
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="b"}', values: 0x29 1x19 0x9}
    promql_expr_test:
      - {eval_time: 16s, expr: 'count_over_time(ALERTS{alertstate="firing"}[16s])'}
      - eval_time: 20s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimNoLeader", grid="n"}', value: 1}
      - {eval_time: 40s, expr: *firing}
      - eval_time: 94s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimTwoLeaders", grid="n"}', value: 1}
      - {eval_time: 104s, expr: *firing}

  - name: counters that keep rising fire, and clear
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_skipped_frames_total{grid="n", job="gridtrim", instance="a"}', values: 0+1x170 170x60}
      - {series: 'gridtrim_estimator_errors_total{grid="n", job="gridtrim", instance="a"}', values: 0+1x170 170x60}
      - {series: 'gridtrim_rejected_total{grid="n", job="gridtrim", instance="a", reason="malformed"}', values: 0+1x170 170x60}
      - {series: 'gridtrim_history_errors_total{grid="n", job="gridtrim", instance="a"}', values: 0+1x170 170x60}
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimSkippingFrames", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimEstimatorErrors", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimHistoryDegraded", grid="n"}', value: 1}
      - eval_time: 330s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimSkippingFrames", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimEstimatorErrors", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimRejectingInput", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimHistoryDegraded", grid="n"}', value: 1}
      - {eval_time: 7m, expr: *firing}

  - name: one burst of them fires nothing
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_skipped_frames_total{grid="n", job="gridtrim", instance="a"}', values: 0x9 7x200}
      - {series: 'gridtrim_estimator_errors_total{grid="n", job="gridtrim", instance="a"}', values: 0x9 7x200}
      - {series: 'gridtrim_rejected_total{grid="n", job="gridtrim", instance="a", reason="malformed"}', values: 0x9 7x200}
      - {series: 'gridtrim_history_errors_total{grid="n", job="gridtrim", instance="a"}', values: 0x9 7x200}
    promql_expr_test:
      - {eval_time: 6m, expr: 'count_over_time(ALERTS{alertstate="firing"}[6m])'}

  - name: a dropped message and a refused model fire at once, and clear
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_last_loss_timestamp_seconds{grid="n", job="gridtrim", instance="a"}', values: 0x4 9x500}
      - {series: 'gridtrim_last_refused_reload_timestamp_seconds{grid="n", job="gridtrim", instance="a"}', values: 0x4 9x500}
    promql_expr_test:
      - {eval_time: 8s, expr: 'count_over_time(ALERTS{alertstate="firing"}[8s])'}
      - eval_time: 10s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimSnapshotsLost", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimReloadRefused", grid="n"}', value: 1}
      - {eval_time: 16m, expr: *firing}

  - name: a model error fires after five minutes, and clears
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x600}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1+1x600}
      - {series: 'gridtrim_model_errors{grid="n", job="gridtrim", instance="a"}', values: 1x170 0x9}
    promql_expr_test:
      - {eval_time: 5m, expr: 'count_over_time(ALERTS{alertstate="firing"}[5m])'}
      - eval_time: 5m30s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimModelError", grid="n"}', value: 1}
      - {eval_time: 5m50s, expr: *firing}

  - name: a lost NATS connection fires, and clears
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_bus_configured{grid="n", job="gridtrim", instance="a"}', values: 1x60}
      - {series: 'gridtrim_bus_connected{grid="n", job="gridtrim", instance="a"}', values: 1 0 1 0x29 1x5}
    promql_expr_test:
      - {eval_time: 34s, expr: 'count_over_time(ALERTS{alertstate="firing"}[34s])'}
      - eval_time: 40s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimBusDisconnected", grid="n"}', value: 1}
      - {eval_time: 70s, expr: *firing}

  - name: a service without NATS has not lost it
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_bus_configured{grid="n", job="gridtrim", instance="a"}', values: 0x60}
      - {series: 'gridtrim_bus_connected{grid="n", job="gridtrim", instance="a"}', values: 0x60}
    promql_expr_test:
      - {eval_time: 2m, expr: 'count_over_time(ALERTS{alertstate="firing"}[2m])'}

  - name: a late feed fires once for two estimators and a replica, and clears
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x90}
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="b"}', values: 0x90}
      - {series: 'gridtrim_lag_seconds{grid="n", job="gridtrim", instance="a"}', values: 1320x39 1x9}
      - {series: 'gridtrim_frame_age_seconds{grid="n", job="gridtrim", instance="a"}', values: 1x90}
      - {series: 'gridtrim_max_lag_seconds{grid="n", job="gridtrim", instance="a"}', values: 30x90}
      - {series: 'gridtrim_lag_seconds{grid="n", job="gridtrim", instance="b"}', values: 1320x39 1x9}
      - {series: 'gridtrim_frame_age_seconds{grid="n", job="gridtrim", instance="b"}', values: 1x90}
      - {series: 'gridtrim_max_lag_seconds{grid="n", job="gridtrim", instance="b"}', values: 30x90}
      - {series: 'gridtrim_lag_seconds{grid="n", job="gridtrim-replica", instance="r"}', values: 1320x39 1x9}
      - {series: 'gridtrim_frame_age_seconds{grid="n", job="gridtrim-replica", instance="r"}', values: 1x90}
      - {series: 'gridtrim_max_lag_seconds{grid="n", job="gridtrim-replica", instance="r"}', values: 30x90}
    promql_expr_test:
      - {eval_time: 58s, expr: 'count_over_time(ALERTS{alertstate="firing"}[58s])'}
      - eval_time: 1m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimFeedLate", grid="n"}', value: 1}
      - {eval_time: 80s, expr: *firing}

  - name: a recording is never late
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x90}
      - {series: 'gridtrim_lag_seconds{grid="n", job="gridtrim", instance="a"}', values: NaN+0x90}
      - {series: 'gridtrim_frame_age_seconds{grid="n", job="gridtrim", instance="a"}', values: 1x90}
      - {series: 'gridtrim_max_lag_seconds{grid="n", job="gridtrim", instance="a"}', values: NaN+0x90}
    promql_expr_test:
      - {eval_time: 3m, expr: 'count_over_time(ALERTS{alertstate="firing"}[3m])'}

  - name: a feed that has stopped is not late, nor is one that only a standby lags
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x90}
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="b"}', values: 0x90}
      - {series: 'gridtrim_lag_seconds{grid="n", job="gridtrim", instance="a"}', values: 2+2x90}
      - {series: 'gridtrim_frame_age_seconds{grid="n", job="gridtrim", instance="a"}', values: 1+2x90}
      - {series: 'gridtrim_max_lag_seconds{grid="n", job="gridtrim", instance="a"}', values: 30x90}
      - {series: 'gridtrim_lag_seconds{grid="n", job="gridtrim", instance="b"}', values: 1320x90}
      - {series: 'gridtrim_frame_age_seconds{grid="n", job="gridtrim", instance="b"}', values: 1x90}
      - {series: 'gridtrim_max_lag_seconds{grid="n", job="gridtrim", instance="b"}', values: 30x90}
    promql_expr_test:
      - {eval_time: 3m, expr: 'count_over_time(ALERTS{alertstate="firing"}[3m])'}

  - name: a replica falls behind
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_frame_age_seconds{grid="n", job="gridtrim-replica", instance="r"}', values: 0+2x30 1x5}
      - {series: 'gridtrim_stale_after_seconds{grid="n", job="gridtrim-replica", instance="r"}', values: 10x40}
    promql_expr_test:
      - {eval_time: 40s, expr: 'count_over_time(ALERTS{alertstate="firing"}[40s])'}
      - eval_time: 50s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimReplicaStale", grid="n"}', value: 1}
      - {eval_time: 64s, expr: *firing}

  - name: a standby keeps another model
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_model_differs{grid="n", job="gridtrim", instance="b"}', values: 0 1x69 0x5}
    promql_expr_test:
      - {eval_time: 2m, expr: 'count_over_time(ALERTS{alertstate="firing"}[2m])'}
      - eval_time: 130s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimModelDiffers", grid="n"}', value: 1}
      - {eval_time: 150s, expr: *firing}

  - name: history stays unwritten
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_history_healthy{grid="n", job="gridtrim", instance="a"}', values: 1 0 1 0x59 1x5}
    promql_expr_test:
      - {eval_time: 90s, expr: 'count_over_time(ALERTS{alertstate="firing"}[90s])'}
      - eval_time: 100s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimHistoryDegraded", grid="n"}', value: 1}
      - {eval_time: 130s, expr: *firing}

  - name: a gateway's faults fire when they last, and one short loss of a link does not
    interval: 10s
    input_series:
      - *up
      - {series: 'up{grid="down", job="gridtrim-gateway"}', values: 1 0x70}
      - {series: 'gridtrim_gateway_links{grid="cut"}', values: 2x70}
      - {series: 'gridtrim_gateway_links_up{grid="cut"}', values: 1x70}
      - {series: 'gridtrim_gateway_link_losses_total{grid="flapping"}', values: 0+1x70}
      - {series: 'gridtrim_gateway_link_losses_total{grid="once"}', values: 0x57 1x12}
      - {series: 'gridtrim_gateway_unheard_points{grid="n"}', values: 3x70}
      - {series: 'gridtrim_gateway_queue_age_seconds{grid="n"}', values: 0+10x70}
    promql_expr_test:
      - {eval_time: 20s, expr: *firing}
      - eval_time: 620s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimGatewayDown", grid="down"}', value: 1}
          - {labels: '{alertname="GridtrimGatewayLinkDown", grid="cut"}', value: 1}
          - {labels: '{alertname="GridtrimGatewayLinkDown", grid="flapping"}', value: 1}
          - {labels: '{alertname="GridtrimGatewayPointsUnheard", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimGatewayBacklog", grid="n"}', value: 1}

  - name: violations fire when they last, and uncertain ones never
    interval: 2s
    input_series:
      - *up
      - {series: 'gridtrim_active{grid="n", job="gridtrim", instance="a"}', values: 1x100}
      - {series: 'gridtrim_frames_total{grid="n", job="gridtrim", instance="a", status="ok"}', values: 1+1x100}
      - {series: 'gridtrim_uncertain_violations{grid="n", job="gridtrim", instance="a"}', values: 3x100}
      - {series: 'gridtrim_overloads{grid="n", job="gridtrim", instance="a"}', values: 0 1x89 0x5}
      - {series: 'gridtrim_voltage_violations{grid="n", job="gridtrim", instance="a"}', values: 0 1x89 0x5}
    promql_expr_test:
      - {eval_time: 8s, expr: *firing}
      - eval_time: 160s
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrimOverload", grid="n"}', value: 1}
          - {labels: '{alertname="GridtrimVoltageViolation", grid="n"}', value: 1}
      - {eval_time: 190s, expr: *firing}
