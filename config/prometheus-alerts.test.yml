# Run with: promtool test rules prometheus-alerts.test.yml
# In each test one alert fires, for the instance "bad". The instance "good" stays just short of it.
rule_files: [prometheus-alerts.yml]
evaluation_interval: 15s
tests:
  - name: McxDown
    interval: 15s
    input_series:
      - {series: 'up{instance="bad", job="mcx-gateway"}', values: 0+0x40}
      - {series: 'up{instance="good", job="mcx-gateway"}', values: 1+0x39 0}
      - {series: 'up{instance="other", job="node"}', values: 0+0x40}
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxDown", instance="bad"}', value: 1}]
  - name: McxWorkerFailed
    interval: 15s
    input_series:
      - {series: 'mcx_healthy{instance="bad"}', values: 0+0x40}
      - {series: 'mcx_healthy{instance="good"}', values: 1+0x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxWorkerFailed", instance="bad"}', value: 1}]
  - name: McxStoreFailing
    interval: 15s
    input_series:
      - {series: 'mcx_store_failing{instance="bad"}', values: 1+0x40}
      - {series: 'mcx_store_failing{instance="good"}', values: 1+0x20 0+0x19}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxStoreFailing", instance="bad"}', value: 1}]
  - name: McxEtcdFilling
    interval: 15s
    input_series:
      - {series: 'mcx_etcd_used_bytes{instance="bad"}', values: 71+0x40}
      - {series: 'mcx_etcd_quota_bytes{instance="bad"}', values: 100+0x40}
      - {series: 'mcx_etcd_used_bytes{instance="good"}', values: 69+0x40}
      - {series: 'mcx_etcd_quota_bytes{instance="good"}', values: 100+0x40}
      - {series: 'mcx_etcd_used_bytes{instance="unlimited"}', values: 71+0x40}
      - {series: 'mcx_etcd_quota_bytes{instance="unlimited"}', values: 0+0x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxEtcdFilling", instance="bad"}', value: 1}]
  - name: McxCheckpointsPaused
    interval: 15s
    input_series:
      - {series: 'mcx_checkpoints_paused{instance="bad"}', values: 1+0x40}
      - {series: 'mcx_checkpoints_paused{instance="good"}', values: 1+0x20 0+0x19}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxCheckpointsPaused", instance="bad"}', value: 1}]
  - name: McxCallsWaiting
    interval: 15s
    input_series:
      - {series: 'mcx_calls_waiting{instance="bad"}', values: 2+0x40}
      - {series: 'mcx_calls_waiting{instance="good"}', values: 0+0x39 2}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxCallsWaiting", instance="bad"}', value: 1}]
  - name: McxLosingPackets
    interval: 15s
    input_series:
      - {series: 'mcx_kernel_drops_total{instance="bad"}', values: 0+30x40}
      - {series: 'mcx_kernel_drops_total{instance="good"}', values: 5000+10x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxLosingPackets", instance="bad"}', value: 1}]
  - name: McxCannotSend
    interval: 15s
    input_series:
      - {series: 'mcx_packets_unsent_total{instance="bad", reason="no_index"}', values: 0+1x40}
      - {series: 'mcx_packets_unsent_total{instance="good", reason="no_index"}', values: 7+0x40}
      - {series: 'mcx_packets_unsent_total{instance="good", reason="replayed"}', values: 0+9x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxCannotSend", instance="bad"}', value: 1}]
  - name: McxSlowGrants
    interval: 15s
    input_series:
      - {series: 'mcx_floor_grant_seconds_bucket{instance="bad", queued="false", le="0.05"}', values: 0+90x40}
      - {series: 'mcx_floor_grant_seconds_bucket{instance="good", queued="false", le="0.05"}', values: 0+100x40}
      - {series: 'mcx_floor_grant_seconds_bucket{instance="bad", queued="false", le="0.1"}', values: 0+100x40}
      - {series: 'mcx_floor_grant_seconds_bucket{instance="good", queued="false", le="0.1"}', values: 0+100x40}
      - {series: 'mcx_floor_grant_seconds_bucket{instance="bad", queued="false", le="+Inf"}', values: 0+100x40}
      - {series: 'mcx_floor_grant_seconds_bucket{instance="good", queued="false", le="+Inf"}', values: 0+100x40}
      - {series: 'mcx_floor_grant_seconds_bucket{instance="good", queued="true", le="+Inf"}', values: 0+100x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxSlowGrants", instance="bad"}', value: 1}]
  - name: McxRefusingPackets
    interval: 15s
    input_series:
      - {series: 'mcx_packets_dropped_total{instance="bad", reason="unknown_key"}', values: 0+200x40}
      - {series: 'mcx_packets_dropped_total{instance="good", reason="unknown_key"}', values: 0+200x40}
      - {series: 'mcx_packets_dropped_total{instance="bad", reason="auth_failed"}', values: 0+200x40}
      - {series: 'mcx_packets_dropped_total{instance="good", reason="no_floor"}', values: 0+9000x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxRefusingPackets", instance="bad"}', value: 1}]
  - name: McxKeyNearLimit
    interval: 15s
    input_series:
      - {series: 'mcx_keys_near_index_limit{instance="bad"}', values: 1+0x40}
      - {series: 'mcx_keys_near_index_limit{instance="good"}', values: 0+0x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxKeyNearLimit", instance="bad"}', value: 1}]
  - name: McxKeyRunningOut
    interval: 15s
    input_series:
      - {series: 'mcx_key_indexes_left_seconds{instance="bad"}', values: 604799-15x80}
      - {series: 'mcx_key_indexes_left_seconds{instance="good"}', values: 606000-15x80}
      - {series: 'mcx_key_indexes_left_seconds{instance="burst"}', values: 900000+0x40 90000+0x39}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="McxKeyRunningOut", instance="bad"}', value: 1}]
  - name: McxPortsLow
    interval: 15s
    input_series:
      - {series: 'mcx_ports_free{instance="bad"}', values: 9+0x40}
      - {series: 'mcx_ports_free{instance="good"}', values: 11+0x40}
      - {series: 'mcx_ports_open{instance="bad"}', values: 91+0x40}
      - {series: 'mcx_ports_open{instance="good"}', values: 89+0x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxPortsLow", instance="bad"}', value: 1}]
  - name: McxNotProvisioned
    interval: 15s
    input_series:
      - {series: 'mcx_mikey_provisioned{instance="bad"}', values: 0+0x40}
      - {series: 'mcx_mikey_provisioned{instance="good"}', values: 1+0x30 0+0x9}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="McxNotProvisioned", instance="bad"}', value: 1}]
