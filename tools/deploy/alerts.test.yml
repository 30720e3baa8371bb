# For `promtool test rules`. Each alert is silent at first, and fires once its cause has lasted.
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - interval: 15s
    input_series:
      - series: 'alea_trouble{instance="db0",kind="no_quorum"}'
        values: 0x8 1x80
    alert_rule_test:
      - {alertname: AleaNoQuorum, eval_time: 2m15s, exp_alerts: []}
      - alertname: AleaNoQuorum
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: db0, kind: no_quorum, severity: critical}
            exp_annotations:
              summary: "db0 has no quorum. `alea status` names the absent replicas."
  - interval: 15s
    input_series:
      - series: 'alea_trouble{instance="db0",kind="stalled"}'
        values: 0x8 1x80
    alert_rule_test:
      - {alertname: AleaStalled, eval_time: 2m30s, exp_alerts: []}
      - alertname: AleaStalled
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: db0, kind: stalled, severity: critical}
            exp_annotations:
              summary: "db0 has work waiting and orders none of it."
  - interval: 15s
    input_series:
      - series: 'alea_trouble{instance="db0",kind="stuck_disk"}'
        values: 0x8 1x80
    alert_rule_test:
      - {alertname: AleaStuckDisk, eval_time: 2m, exp_alerts: []}
      - alertname: AleaStuckDisk
        eval_time: 2m15s
        exp_alerts:
          - exp_labels: {instance: db0, kind: stuck_disk, severity: critical}
            exp_annotations:
              summary: "The disk of db0 does not answer."
  - interval: 15s
    input_series:
      - series: 'alea_trouble{instance="db0",kind="behind"}'
        values: 0x8 1x80
    alert_rule_test:
      - {alertname: AleaBehind, eval_time: 6m, exp_alerts: []}
      - alertname: AleaBehind
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: db0, kind: behind, severity: warning}
            exp_annotations:
              summary: "db0 is too far behind its peers to help them order."
  - interval: 15s
    input_series:
      - series: 'alea_trouble{instance="db0",kind="slow_application"}'
        values: 0x8 1x80
    alert_rule_test:
      - {alertname: AleaSlowApplication, eval_time: 2m30s, exp_alerts: []}
      - alertname: AleaSlowApplication
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: db0, kind: slow_application, severity: warning}
            exp_annotations:
              summary: "db0 waits for its application."
  - interval: 15s
    input_series:
      - series: 'alea_rejoining{instance="db0"}'
        values: 1x80
    alert_rule_test:
      - {alertname: AleaRejoining, eval_time: 14m, exp_alerts: []}
      - alertname: AleaRejoining
        eval_time: 16m
        exp_alerts:
          - exp_labels: {instance: db0, severity: warning}
            exp_annotations:
              summary: "db0 is still rejoining, and counts as faulty until it is done."
  - interval: 15s
    input_series:
      - series: 'alea_disk_free_bytes{instance="db0"}'
        values: 1000-10x80
      - series: 'alea_disk_needed_bytes{instance="db0"}'
        values: 700x80
    alert_rule_test:
      - {alertname: AleaDiskShort, eval_time: 7m, exp_alerts: []}
      - alertname: AleaDiskShort
        eval_time: 14m
        exp_alerts:
          - exp_labels: {instance: db0, severity: warning}
            exp_annotations:
              summary: "The disk of db0 is too small for its retention_bytes."
  - interval: 15s
    input_series:
      - series: 'alea_disk_seconds_left{instance="db0"}'
        values: 700000x40 172800x80
      - series: 'alea_trouble{instance="db0",kind="disk_full"}'
        values: 0x100 1x20
    alert_rule_test:
      - {alertname: AleaDiskFilling, eval_time: 20m, exp_alerts: []}
      - alertname: AleaDiskFilling
        eval_time: 26m
        exp_alerts:
          - exp_labels: {instance: db0, severity: warning}
            exp_annotations:
              summary: "The disk of db0 is full in 2d 0h 0m 0s. Make room, or set retention_bytes."
      - {alertname: AleaDiskFull, eval_time: 24m, exp_alerts: []}
      - alertname: AleaDiskFull
        eval_time: 27m
        exp_alerts:
          - exp_labels: {instance: db0, kind: disk_full, severity: critical}
            exp_annotations:
              summary: "The disk of db0 is full, and it orders nothing until there is room."
  - interval: 15s
    input_series:
      - series: 'alea_connections_turned_away_total{instance="db0",port="http",kind="readers"}'
        values: 0x8 3x8
    alert_rule_test:
      - {alertname: AleaConnectionLimit, eval_time: 2m, exp_alerts: []}
      - alertname: AleaConnectionLimit
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: db0, port: http, kind: readers, severity: warning}
            exp_annotations:
              summary: "db0 has reached its limit of readers on its http port."
  - interval: 15s
    input_series:
      - series: 'alea_trouble{instance="db0",kind="no_checkpoint"}'
        values: 0x8 1x80
    alert_rule_test:
      - {alertname: AleaNoCheckpoint, eval_time: 2m15s, exp_alerts: []}
      - alertname: AleaNoCheckpoint
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: db0, kind: no_checkpoint, severity: critical}
            exp_annotations:
              summary: "The log of db0 is full until a checkpoint forms. Bring all replicas up."
  - interval: 1m
    input_series:
      - series: 'alea_trouble{instance="db0",kind="no_share"}'
        values: 0x2 1x20
    alert_rule_test:
      - {alertname: AleaCannotSign, eval_time: 8m, exp_alerts: []}
      - alertname: AleaCannotSign
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: db0, kind: no_share, severity: warning}
            exp_annotations:
              summary: "db0 has no share of the cluster's key. See alea member list."
