# Alert rules for the /metrics of `ogam run --http`. List this file under rule_files.
groups:
  - name: ogam
    rules:
      - alert: OgamFallingBehind
        # More than five minutes' work is waiting, at the present rate.
        expr: >
          sum without (partition) (ogam_lag_messages)
          > 10000 + 300 * (
            rate(ogam_rows_total[10m]) + rate(ogam_rejected_total[10m]) + rate(ogam_left_out_total[10m])
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanize }} messages behind its topic."
          description: ogam_stage_seconds_total shows whether more workers would help.

      - alert: OgamRejectingRows
        expr: >
          rate(ogam_rejected_total[10m])
          > 0.05 * (rate(ogam_rows_total[10m]) + rate(ogam_rejected_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} rejects more than 5% of its rows."
          description: The live page and ogam_rejected_by_reason_total give the reasons.

      - alert: OgamCheckpointOld
        # An idle topic needs no checkpoint, so age counts only while there is work to commit.
        expr: >
          ogam_checkpoint_age_seconds > 600 + ogam_checkpoint_interval_seconds
          and (sum without (partition) (ogam_lag_messages) > 0 or increase(ogam_rows_total[5m]) > 0)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not committed for {{ $value | humanizeDuration }}."
          description: Look at /readyz, the run's log and the store's disk.

      - alert: OgamDrift
        expr: ogam_drift_alarm == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The effect of {{ $labels.term }} has changed on {{ $labels.instance }}."
          description: If the data are bad, roll back. If the world has changed, use a half-life.

      - alert: OgamDataAlarm
        expr: ogam_alarm == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has an alarm about {{ $labels.column }} ({{ $labels.kind }})."
          description: "`ogam status` says since when, and lists the checkpoint from before it."

      - alert: OgamNotReady
        expr: ogam_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is waiting for its broker, scheduler or workers."
          description: /readyz says which.

      - alert: OgamAbsent
        # A run that has stopped exports nothing, so none of the rules above can fire.
        expr: absent(ogam_ready)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No ogam run is being scraped.
          description: "`ogam status` says why it stopped, and what to type."
