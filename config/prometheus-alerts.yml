# Alerts for a scrape job named mcx-gateway. Remedies are in docs/monitoring.md.
groups:
  - name: mcx-gateway
    rules:
      - alert: McxDown
        expr: up{job="mcx-gateway"} == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot be scraped"}
      - alert: McxWorkerFailed
        expr: mcx_healthy == 0
        for: 10s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has a dead or hung worker"}
      - alert: McxStoreFailing
        expr: mcx_store_failing == 1
        for: 10s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot write its store"}
      - alert: McxEtcdFilling
        expr: mcx_etcd_used_bytes / (mcx_etcd_quota_bytes > 0) > 0.7
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The etcd of {{ $labels.instance }} uses {{ $value | humanizePercentage }} of its quota"}
      - alert: McxCheckpointsPaused
        expr: mcx_checkpoints_paused == 1
        for: 10s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} stores no checkpoints, because etcd is nearly full"}
      - alert: McxCallsWaiting
        expr: mcx_calls_waiting > 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} holds {{ $value }} calls that it cannot serve"}
      - alert: McxLosingPackets
        expr: rate(mcx_kernel_drops_total[1m]) > 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} drops packets at full socket buffers"}
      - alert: McxCannotSend
        expr: rate(mcx_packets_unsent_total{reason=~"no_index|send_failed"}[1m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot send some packets"}
      - alert: McxSlowGrants
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(mcx_floor_grant_seconds_bucket{queued="false"}[5m]))) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} takes over 50 ms to grant the floor"}
      - alert: McxRefusingPackets
        expr: sum by (instance) (rate(mcx_packets_dropped_total{reason=~"unknown_key|auth_failed|key_inactive"}[5m])) > 25
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses many packets for their keys"}
      - alert: McxKeyNearLimit
        expr: mcx_keys_near_index_limit > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has a key that must be replaced"}
      - alert: McxKeyRunningOut
        expr: mcx_key_indexes_left_seconds < 7 * 24 * 3600
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has a key whose SRTCP indexes last {{ $value | humanizeDuration }}"}
      - alert: McxPortsLow
        expr: mcx_ports_free < 0.1 * (mcx_ports_free + mcx_ports_open)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is running out of ports"}
      - alert: McxNotProvisioned
        expr: mcx_mikey_provisioned == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has no key set from its KMS"}
