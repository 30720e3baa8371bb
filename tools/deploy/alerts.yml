groups:
  - name: alea
    rules:
      - alert: AleaReplicaDown
        expr: up{job="alea"} == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it; its log says why it stopped."
      - alert: AleaNoQuorum
        expr: alea_trouble{kind="no_quorum"} == 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no quorum. `alea status` names the absent replicas."
      - alert: AleaStalled
        expr: alea_trouble{kind="stalled"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has work waiting and orders none of it."
      - alert: AleaStuckDisk
        expr: alea_trouble{kind="stuck_disk"} == 1
        labels:
          severity: critical
        annotations:
          summary: "The disk of {{ $labels.instance }} does not answer."
      - alert: AleaBehind
        expr: alea_trouble{kind="behind"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is too far behind its peers to help them order."
      - alert: AleaSlowApplication
        expr: alea_trouble{kind="slow_application"} == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} waits for its application."
      - alert: AleaNoCheckpoint
        expr: alea_trouble{kind="no_checkpoint"} == 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "The log of {{ $labels.instance }} is full until a checkpoint forms. Bring all replicas up."
      - alert: AleaCannotSign
        expr: alea_trouble{kind=~"not_a_member|no_share"} == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has no share of the cluster's key. See alea member list."
      - alert: AleaDiskShort
        expr: alea_disk_free_bytes < alea_disk_needed_bytes
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The disk of {{ $labels.instance }} is too small for its retention_bytes."
      - alert: AleaDiskFilling
        expr: alea_disk_seconds_left < 7 * 24 * 3600
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The disk of {{ $labels.instance }} is full in {{ $value | humanizeDuration }}. Make room, or set retention_bytes."
      - alert: AleaDiskFull
        expr: alea_trouble{kind="disk_full"} == 1
        labels:
          severity: critical
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, and it orders nothing until there is room."
      - alert: AleaConnectionLimit
        expr: increase(alea_connections_turned_away_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has reached its limit of {{ $labels.kind }} on its {{ $labels.port }} port."
      - alert: AleaPeerMisbehaves
        expr: increase(alea_peer_faults_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "Replica {{ $labels.peer }} sent {{ $labels.instance }} what no correct replica sends."
      - alert: AleaPeerLags
        expr: alea_peer_lag_rounds > 1000
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Replica {{ $labels.peer }} stays far behind {{ $labels.instance }}."
      - alert: AleaSlowDisk
        expr: rate(alea_stage_seconds_total{stage="sync"}[5m]) / rate(alea_stage_passes_total{stage="sync"}[5m]) > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Log commits on {{ $labels.instance }} take over 50 ms."
      - alert: AleaDamagedLog
        expr: increase(alea_repaired_batches_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} had to repair its log. Check its disk."
      - alert: AleaShardSaturated
        expr: rate(alea_shard_cpu_seconds_total[5m]) > 0.9
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.role }} role of {{ $labels.instance }} is out of CPU."
      - alert: AleaRejoining
        expr: alea_rejoining == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is still rejoining, and counts as faulty until it is done."
