route:
  receiver: ticket
  group_by: [grid]  # one message for all that is wrong with a grid
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    - matchers: ['severity="critical"']
      receiver: page
      group_wait: 5s
      group_interval: 30s
      repeat_interval: 1h

# These send nothing until you add your pager, mail or webhook to them.
receivers:
  - name: page
  - name: ticket

# A cause mutes its effects, in its own grid.
inhibit_rules:
  - source_matchers: ['alertname="GridtrimDown"']
    target_matchers: ['alertname=~"Gridtrim.+"', 'alertname!="GridtrimDown"']
    equal: [grid]
  - source_matchers: ['alertname="GridtrimNoLeader"']
    target_matchers: ['alertname=~"Gridtrim(EstimateStale|ReplicaStale)"']
    equal: [grid]
  # What the last frame said is no longer news.
  - source_matchers: ['alertname="GridtrimEstimateStale"']
    target_matchers:
      - alertname=~"Gridtrim(Breakdown|RtuFailed|WrongStatus|Unobservable|ClockSkew|FeedLate|ReplicaStale)"
    equal: [grid]
