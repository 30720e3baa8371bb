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
        expr: sum without (peer) (alea_peer_connected) < alea_peers_needed
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} reaches too few peers to order."
      - alert: AleaStalled
        expr: alea_waiting_bytes + alea_undelivered_bytes > 0 and alea_awaited_requests > 0 and rate(alea_batches_total[1m]) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has requests waiting and delivers nothing."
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
