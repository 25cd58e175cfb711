# Every alert is one for each grid. `critical` pages, and `warning` can wait for the day shift.
groups:
  - name: gridtrim  # one group, so that each rule sees what those above it have just recorded
    rules:
      # The estimator that speaks for a grid: the active one, or during a takeover any.
      - record: gridtrim:speaker
        expr: gridtrim_active == 1 or on (grid) gridtrim_active
      - record: gridtrim:frames
        expr: sum without (status) (gridtrim_frames_total) > 0

      # Conditions of the latest frame. Each series exists only while its condition holds.
      - record: gridtrim:condition
        expr: gridtrim_breakdown > 0
        labels: {condition: breakdown}
      - record: gridtrim:condition
        expr: gridtrim_failed_rtus > 0
        labels: {condition: rtu_failed}
      - record: gridtrim:condition
        expr: gridtrim_rtus - gridtrim_live_rtus > 0
        labels: {condition: rtu_silent}
      - record: gridtrim:condition
        expr: gridtrim_topology_errors > 0
        labels: {condition: wrong_status}
      - record: gridtrim:condition
        expr: gridtrim_model_errors > 0
        labels: {condition: model_error}
      - record: gridtrim:condition
        expr: gridtrim_unobservable_buses > 0
        labels: {condition: unobservable}
      - record: gridtrim:condition
        expr: gridtrim_skewed_rtus > 0
        labels: {condition: clock_skew}
      - record: gridtrim:condition
        expr: gridtrim_overloads > 0
        labels: {condition: overload}
      - record: gridtrim:condition
        expr: gridtrim_voltage_violations > 0
        labels: {condition: voltage}

      # A gauge holds its value between frames, and when they stop, so `for` alone would page for
      # one bad frame. This keeps the count of frames at which each condition was first seen.
      - record: gridtrim:condition:first_frame
        expr: >-
          (gridtrim:condition:first_frame <= ignoring (condition) group_left gridtrim:frames
            and gridtrim:condition)
          or (0 * gridtrim:condition + ignoring (condition) group_left gridtrim:frames)
      - record: gridtrim:condition:frames
        expr: >-
          max by (grid, condition) (
            1 + gridtrim:frames - ignoring (condition) group_right gridtrim:condition:first_frame
            and ignoring (condition) gridtrim:speaker)

      - alert: GridtrimBreakdown
        expr: max by (grid) (gridtrim:condition:frames{condition="breakdown"}) >= 3
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: bad data exceed what the meters can outvote"
          description: Do not trust the estimate at the buses that /v1/warnings names.
          runbook: docs/runbook.md#gridtrimbreakdown

      # The timestamp is 0 until the first estimate, so a feed that never starts fires this too.
      - alert: GridtrimEstimateStale
        expr: >-
          min by (grid) (
            time() - gridtrim_last_estimate_timestamp_seconds - gridtrim_stale_after_seconds
            and gridtrim:speaker) > 0
        for: 20s  # a restart has its first estimate by then
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: there is no fresh estimate"
          description: /readyz says why. Check the feed, NATS and gridtrim_rejected_total.
          runbook: docs/runbook.md#gridtrimestimatestale

      # Less the age, so that a feed which has stopped is only stale. A recording's lag is NaN.
      - alert: GridtrimFeedLate
        expr: >-
          max by (grid) (
            gridtrim_lag_seconds - gridtrim_frame_age_seconds > gridtrim_max_lag_seconds
            and gridtrim:speaker)
        for: 1m  # a backlog has been read by then
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: the readings are far behind the clock"
          description: The estimate shows the past. Check the feed's queue, and the clocks.
          runbook: docs/runbook.md#gridtrimfeedlate

      # A target with no grid label has no known standby, so it counts by itself.
      - alert: GridtrimDown
        expr: >-
          max by (grid) (up{job="gridtrim", grid!=""}) == 0
          or up{job="gridtrim", grid=""} == 0
          or absent(up{job="gridtrim"})
        for: 20s
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.grid $labels.instance $labels.job }}: no estimator answers"
          description: There is no estimate. Read the service's log, and start it again.
          runbook: docs/runbook.md#gridtrimdown

      - alert: GridtrimNoLeader
        expr: max by (grid) (gridtrim_active) == 0
        for: 15s  # longer than a takeover at the longest default lease
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: no estimator holds the lease"
          description: Nothing is published. Check that NATS has a majority of its nodes.
          runbook: docs/runbook.md#gridtrimnoleader

      - alert: GridtrimTwoLeaders
        expr: sum by (grid) (gridtrim_active) > 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: more than one estimator publishes"
          description: Give each --jetstream and the same --nats, or stop one.
          runbook: docs/runbook.md#gridtrimtwoleaders

      # Neither counts a violation where the estimate is in doubt.
      - alert: GridtrimOverload
        expr: max by (grid) (gridtrim:condition:frames{condition="overload"}) >= 5
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: a branch is over its rating"
          description: /v1/violations names it, the worst first.
          runbook: docs/runbook.md#gridtrimoverload

      - alert: GridtrimVoltageViolation
        expr: max by (grid) (gridtrim:condition:frames{condition="voltage"}) >= 5
        for: 2m  # tap changers and capacitors have acted by then
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a bus is beyond its voltage limit"
          description: /v1/violations names it, the worst first.
          runbook: docs/runbook.md#gridtrimvoltageviolation

      - alert: GridtrimRtuFailed
        expr: max by (grid) (gridtrim:condition:frames{condition="rtu_failed"}) >= 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: an RTU reads zero, reversed, scaled or frozen"
          description: Its readings are left out. /v1/warnings names it.
          runbook: docs/runbook.md#gridtrimrtufailed

      - alert: GridtrimRtuSilent
        expr: max by (grid) (gridtrim:condition:frames{condition="rtu_silent"}) >= 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: an RTU has stopped reporting"
          description: Its statuses are held, and its analogs are lost. /v1/warnings names it.
          runbook: docs/runbook.md#gridtrimrtusilent

      - alert: GridtrimWrongStatus
        expr: max by (grid) (gridtrim:condition:frames{condition="wrong_status"}) >= 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: the meters contradict a breaker or line status"
          description: /v1/topology names it, and says whether the estimate corrects it.
          runbook: docs/runbook.md#gridtrimwrongstatus

      - alert: GridtrimModelError
        expr: max by (grid) (gridtrim:condition:frames{condition="model_error"}) >= 5
        for: 5m  # a tap that has moved is often reported within this
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: the meters contradict a tap, a shunt or an impedance"
          description: /v1/warnings names it, and says whether the estimate corrects it.
          runbook: docs/runbook.md#gridtrimmodelerror

      - alert: GridtrimUnobservable
        expr: max by (grid) (gridtrim:condition:frames{condition="unobservable"}) >= 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: part of the grid cannot be observed"
          description: The buses that /v1/topology lists as unobservable have no estimate.
          runbook: docs/runbook.md#gridtrimunobservable

      - alert: GridtrimClockSkew
        expr: max by (grid) (gridtrim:condition:frames{condition="clock_skew"}) >= 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: an RTU's clock is wrong"
          description: Its snapshots are restamped. /v1/warnings names it.
          runbook: docs/runbook.md#gridtrimclockskew

      # In these three, `for` is longer than the range, so one event does not fire them.
      - alert: GridtrimSkippingFrames
        expr: max by (grid) (increase(gridtrim_skipped_frames_total[1m])) > 0
        for: 90s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: an estimator does not keep up with the scan"
          description: gridtrim_stage_seconds shows where the time goes.
          runbook: docs/runbook.md#gridtrimskippingframes

      - alert: GridtrimEstimatorErrors
        expr: max by (grid) (increase(gridtrim_estimator_errors_total[1m])) > 0
        for: 90s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: frames give no result because of a bug"
          description: The log has the trace, under estimator_error.
          runbook: docs/runbook.md#gridtrimestimatorerrors

      - alert: GridtrimRejectingInput
        expr: max by (grid) (increase(gridtrim_rejected_total[1m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a feed keeps sending what cannot be used"
          description: The log says what and why, under rejected.
          runbook: docs/runbook.md#gridtrimrejectinginput

      # One lost message may hold a status that is never sent again. This rule and ReloadRefused use
      # times: `increase` misses what a process counts before its first scrape.
      - alert: GridtrimSnapshotsLost
        expr: >-
          count by (grid) (
            time() - (max_over_time(gridtrim_last_loss_timestamp_seconds[10m]) > 0) < 600)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: messages were lost before they were read"
          description: A status may be out of date. Have the feeds send everything again.
          runbook: docs/runbook.md#gridtrimsnapshotslost

      - alert: GridtrimInstanceDown
        expr: count by (grid) (up{job=~"gridtrim|gridtrim-replica", grid!=""} == 0)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: an estimator or a replica does not answer"
          description: The next failure may leave no estimate. The metric up names the instance.
          runbook: docs/runbook.md#gridtriminstancedown

      - alert: GridtrimBusDisconnected
        expr: count by (grid) (gridtrim_bus_connected < gridtrim_bus_configured)
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a process does not reach NATS"
          description: It reconnects by itself. Check NATS and the network.
          runbook: docs/runbook.md#gridtrimbusdisconnected

      - alert: GridtrimReplicaStale
        expr: >-
          count by (grid) (
            gridtrim_frame_age_seconds{job="gridtrim-replica"} > gridtrim_stale_after_seconds)
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a replica serves no fresh estimate"
          description: Check its --nats, its --grid and its --scan-s.
          runbook: docs/runbook.md#gridtrimreplicastale

      - alert: GridtrimModelDiffers
        expr: max by (grid) (gridtrim_model_differs) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: the standby has another model than the active estimator"
          description: A takeover would change the model. Give both the same files, and reload.
          runbook: docs/runbook.md#gridtrimmodeldiffers

      - alert: GridtrimReloadRefused
        expr: >-
          count by (grid) (time() - (gridtrim_last_refused_reload_timestamp_seconds > 0) < 900)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a new model was refused"
          description: The old one goes on, but a restart would fail on these files.
          runbook: docs/runbook.md#gridtrimreloadrefused

      - alert: GridtrimHistoryDegraded
        expr: >-
          count by (grid) (
            gridtrim_history_healthy == 0 or increase(gridtrim_history_errors_total[1m]) > 0)
        for: 90s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: history is not being written"
          description: The estimate goes on. Check the space in the data folder.
          runbook: docs/runbook.md#gridtrimhistorydegraded

      - alert: GridtrimGatewayDown
        expr: count by (grid) (up{job="gridtrim-gateway"} == 0)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: a gateway does not answer"
          description: Its stations' readings are lost. Read its log, and start it again.
          runbook: docs/runbook.md#gridtrimgatewaydown

      - alert: GridtrimGatewayLinkDown
        expr: >-
          count by (grid) (gridtrim_gateway_links_up < gridtrim_gateway_links
            or increase(gridtrim_gateway_link_losses_total[1m]) > 0)
        for: 90s  # longer than the range, so one short loss does not fire it
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a link to the field is down, or keeps failing"
          description: The gateway's /healthz names it, and its log has the cause under link_down.
          runbook: docs/runbook.md#gridtrimgatewaylinkdown

      - alert: GridtrimGatewayPointsUnheard
        expr: count by (grid) (gridtrim_gateway_unheard_points > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: a live link does not report some of its points"
          description: gridtrim gateway --list names them.
          runbook: docs/runbook.md#gridtrimgatewaypointsunheard

      - alert: GridtrimGatewayBacklog
        expr: count by (grid) (gridtrim_gateway_queue_age_seconds > 30)
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: NATS does not take a gateway's snapshots"
          description: They are queued. Check NATS, and that the estimator has made its stream.
          runbook: docs/runbook.md#gridtrimgatewaybacklog
