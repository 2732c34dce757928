# Example Prometheus rules, for one cluster scraped as the job `ratchet`.
groups:
  - name: ratchet
    rules:
      - alert: RatchetNodeDown
        expr: up{job="ratchet"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer; the last line of its log says why it stopped."

      # A comparison would give no series, and so no alert, when every node is down.
      - alert: RatchetNoLeader
        expr: absent(ratchet_is_leader == 1)
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No node leads, so nothing is served. Bring a majority back.

      # A stalled leader soon gives way, so one sample is enough. Without a majority that can
      # commit, RatchetNoLeader or RatchetFrequentElections follows.
      - alert: RatchetCommitStalled
        expr: max_over_time(ratchet_stalled[5m]) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} led and could not commit. Its log says why."

      - alert: RatchetFrequentElections
        expr: max(delta(ratchet_epoch[15m])) > 3
        labels: { severity: warning }
        annotations:
          summary: Each election can lose unread writes. Compare fsync times and round trips with --election-timeout.

      - alert: RatchetWritesLost
        expr: increase(ratchet_lost_writes_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} was deposed with writes that nobody had read, and they are gone."

      # Leave this one out if --active-set-size is set.
      - alert: RatchetActiveSetShort
        expr: ratchet_active_set_size < ratchet_members and ratchet_is_leader == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A follower is down, cut off or slow, and passes its reads to the leader.

      - alert: RatchetActiveSetFlaps
        expr: increase(ratchet_active_set_removals_total[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: Each removal can stall fresh reads. Compare fsync times and round trips with --mark-out-timeout.

      - alert: RatchetLeasesLapse
        expr: increase(ratchet_lease_lapses_total[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps losing its lease. Look for a starved processor, a slow disk or lost packets."

      - alert: RatchetExpiryLags
        expr: ratchet_expiry_lag_seconds > 1 and ratchet_is_leader == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} deletes keys over a second after they are due, and slows writers meanwhile."

      - alert: RatchetDurabilityLags
        expr: ratchet_durable_index_lag > 10000
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes writes faster than they become durable."

      - alert: RatchetSlowDisk
        expr: histogram_quantile(0.99, rate(ratchet_fsync_duration_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.instance }} is too slow for the default timeouts."

      - alert: RatchetClockOffset
        expr: abs(ratchet_clock_offset_seconds) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The wall clocks of {{ $labels.instance }} and node {{ $labels.peer }} differ. Only expiry depends on them."

      - alert: RatchetRequestsFail
        expr: sum by (instance) (rate(ratchet_request_errors_total{code=~"unavailable|overloaded|outcome_unknown|redis_TRYAGAIN|redis_INDOUBT"}[5m])) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps failing to serve requests."

      - alert: RatchetConnectionsRefused
        expr: increase(ratchet_connections_refused_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at --max-connections, and turns clients away."

      - alert: RatchetCausalMoveStalls
        expr: ratchet_causal_moving_partitions > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot finish moving causal keys. Check that all members reach each other."

      - alert: RatchetDiskFillsUp
        expr: >-
          ratchet_disk_available_bytes / ratchet_disk_size_bytes < 0.2
          and predict_linear(ratchet_disk_available_bytes[1h], 24 * 3600) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "At this rate the disk of {{ $labels.instance }} is full within a day. Ratchet evicts no keys."

      - alert: RatchetDiskAlmostFull
        expr: ratchet_disk_available_bytes / ratchet_disk_size_bytes < 0.05
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} stops when its disk is full, and every node holds the same keys."

      # The caches are 4/3 of the records' share. The rest is room for write buffers and large commands.
      - alert: RatchetMemoryHigh
        expr: ratchet_resident_memory_bytes > 4 / 3 * ratchet_cache_capacity_bytes + 2 * 2^30
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes far more memory than its cache. Look for huge commands in its slow log."

      - alert: RatchetCacheMisses
        expr: >-
          rate(ratchet_cache_misses_total[15m]) > 1000
          and rate(ratchet_cache_misses_total[15m]) > rate(ratchet_reads_total[15m]) / 2
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} reads most records from its disk. A larger --cache-size would be faster."

      - alert: RatchetConnectionsHigh
        expr: ratchet_connections / ratchet_max_connections > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is close to --max-connections."

      - alert: RatchetBlockedClientsHigh
        expr: ratchet_blocked_clients / ratchet_max_connections > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Clients that wait in blocking commands hold half of the connections of {{ $labels.instance }}."

      - alert: RatchetExpiryBacklog
        expr: min_over_time(ratchet_overdue_keys[5m]) >= 10000
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps holding many keys that are past their deadline."

      - alert: RatchetVersionsDiffer
        expr: count(count by (version, commit) (ratchet_build_info)) > 1
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: The nodes run different builds. Finish the upgrade.

      - alert: RatchetCertificateEndsSoon
        expr: ratchet_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The certificate `{{ $labels.certificate }}` of {{ $labels.instance }} ends within 30 days."

      - alert: RatchetCertificateEnds
        expr: ratchet_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: { severity: critical }
        annotations:
          summary: "The certificate `{{ $labels.certificate }}` of {{ $labels.instance }} ends within 3 days."

      - alert: RatchetAuthenticationFails
        expr: rate(ratchet_authentication_failures_total[5m]) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps getting wrong secrets. Its log says from where."
