# Cases for `promtool test rules`.
rule_files: [../../../deploy/alerts.yml]
evaluation_interval: 15s
tests:
  - name: one node leads, then none does, then every node is down
    interval: 1m
    input_series:
      - { series: 'ratchet_is_leader{instance="db1"}', values: 1 1 1 0 0 1 1 stale }
      - { series: 'ratchet_is_leader{instance="db2"}', values: 0 0 0 0 0 0 0 stale }
    promql_expr_test:
      - expr: &no-leader count(ALERTS{alertname="RatchetNoLeader", alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - { expr: *no-leader, eval_time: 4m, exp_samples: [{ value: 1 }] }
      - { expr: *no-leader, eval_time: 6m, exp_samples: [] }
      - { expr: *no-leader, eval_time: 8m, exp_samples: [{ value: 1 }] }

  - name: clients are refused, and later no more
    interval: 1m
    input_series:
      - { series: ratchet_connections_refused_total, values: 0 0 7+0x10 }
    promql_expr_test:
      - expr: &refused count(ALERTS{alertname="RatchetConnectionsRefused", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{ value: 1 }]
      - { expr: *refused, eval_time: 10m, exp_samples: [] }

  - name: a stall that only one scrape saw, repeated lapses, and lasting lag of expiry
    interval: 1m
    input_series:
      - { series: ratchet_is_leader, values: 1+0x8 }
      - { series: ratchet_stalled, values: 0 0 0 1 0+0x4 }
      - { series: ratchet_lease_lapses_total, values: 0 1 1 3 6+0x4 }
      - { series: ratchet_expiry_lag_seconds, values: 0 5 0 5+0x5 }
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="RatchetCommitStalled"}', value: 1 }
          - { labels: '{alertname="RatchetLeasesLapse"}', value: 1 }
          - { labels: '{alertname="RatchetExpiryLags"}', value: 1 }
