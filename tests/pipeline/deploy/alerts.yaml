# For `promtool test rules`: which alerts fire after 35 minutes of each situation.
rule_files: [../../../deploy/prometheus-rules.yaml]
tests:
  - name: an idle topic
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_rows_total', values: 5000x40}
      - {series: 'ogam_rejected_total', values: 0x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 0x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 0+60x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: []

  - name: a busy topic with a short queue
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_rows_total', values: 0+600000x40}
      - {series: 'ogam_rejected_total', values: 0+100x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 50000x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 5x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: []

  - name: a growing queue
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_rows_total', values: 0+6000x40}
      - {series: 'ogam_rejected_total', values: 0x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 0+60000x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 5x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="OgamFallingBehind"}', value: 1}]

  - name: one row in six rejected
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_rows_total', values: 0+5000x40}
      - {series: 'ogam_rejected_total', values: 0+1000x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 0x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 5x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="OgamRejectingRows"}', value: 1}]

  - name: learning without committing
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_rows_total', values: 0+5000x40}
      - {series: 'ogam_rejected_total', values: 0x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 0x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 0+60x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="OgamCheckpointOld"}', value: 1}]

  - name: drift
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_rows_total', values: 5000x40}
      - {series: 'ogam_rejected_total', values: 0x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 0x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 5x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="OgamDrift"}', value: 1}]

  - name: no workers
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 0x40}
      - {series: 'ogam_rows_total', values: 5000x40}
      - {series: 'ogam_rejected_total', values: 0x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 0x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 5x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="OgamNotReady"}', value: 1}]

  - name: a run that has stopped
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x5}
      - {series: 'ogam_rows_total', values: 5000x40}
      - {series: 'ogam_rejected_total', values: 0x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 0x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 5x40}
      - {series: 'ogam_left_out_total', values: 0x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 5x40}
      - {series: 'ogam_drift_alarm{term="x"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="OgamAbsent"}', value: 1}]

  - name: a slow topic, mostly left out, with a large model
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_rows_total', values: 0+60x40}
      - {series: 'ogam_rejected_total', values: 0x40}
      - {series: 'ogam_left_out_total', values: 0+60000x40}
      - {series: 'ogam_lag_messages{partition="0"}', values: 50000x40}
      - {series: 'ogam_checkpoint_age_seconds', values: 0+60x40}
      - {series: 'ogam_checkpoint_interval_seconds', values: 3600x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: []

  - name: an alarm about a column
    interval: 1m
    input_series:
      - {series: 'ogam_ready', values: 1x40}
      - {series: 'ogam_alarm{kind="units",column="x"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="OgamDataAlarm"}', value: 1}]
