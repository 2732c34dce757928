# Cases for `promtool test rules`.
rule_files: [../../../deploy/alerts.yml]
evaluation_interval: 1m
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

  - name: a node that is well for an hour, and then runs short of everything
    interval: 1m
    input_series:
      - { series: ratchet_is_leader, values: 1+0x480 }
      - { series: ratchet_disk_size_bytes, values: 1000+0x480 }
      - { series: ratchet_disk_available_bytes, values: 430+0x60 430-1x420 }
      - { series: ratchet_cache_capacity_bytes, values: 2e8+0x480 }
      - { series: ratchet_resident_memory_bytes, values: 5e8+0x60 3e9+0x420 }
      - { series: ratchet_reads_total, values: 0+120000x480 }
      - { series: ratchet_cache_misses_total, values: 0+0x60 0+90000x420 }
      - { series: ratchet_max_connections, values: 100+0x480 }
      - { series: ratchet_connections, values: 50+0x60 90+0x420 }
      - { series: ratchet_blocked_clients, values: 40+0x60 60+0x420 }
      - { series: ratchet_overdue_keys, values: 0+0x58 10000 0 10000+0x420 }
      - { series: ratchet_authentication_failures_total, values: 0+1x60 60+60x420 }
      - { series: ratchet_certificate_expiry_timestamp_seconds, values: 9e6+0x60 2e5+0x420 }
      - { series: 'ratchet_build_info{version="1", instance="db1"}', values: 1+0x480 }
      - { series: 'ratchet_build_info{version="2", instance="db2"}', values: _x61 1+0x420 }
    promql_expr_test:
      - { expr: *firing, eval_time: 1h, exp_samples: [] }
      - expr: *firing
        eval_time: 8h
        exp_samples:
          - { labels: '{alertname="RatchetAuthenticationFails"}', value: 1 }
          - { labels: '{alertname="RatchetBlockedClientsHigh"}', value: 1 }
          - { labels: '{alertname="RatchetCacheMisses"}', value: 1 }
          - { labels: '{alertname="RatchetCertificateEnds"}', value: 1 }
          - { labels: '{alertname="RatchetCertificateEndsSoon"}', value: 1 }
          - { labels: '{alertname="RatchetConnectionsHigh"}', value: 1 }
          - { labels: '{alertname="RatchetDiskAlmostFull"}', value: 1 }
          - { labels: '{alertname="RatchetDiskFillsUp"}', value: 1 }
          - { labels: '{alertname="RatchetExpiryBacklog"}', value: 1 }
          - { labels: '{alertname="RatchetMemoryHigh"}', value: 1 }
          - { labels: '{alertname="RatchetVersionsDiffer"}', value: 1 }
