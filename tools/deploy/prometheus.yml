# Replace the targets with each replica's http_address. replicas.crt is their http.crt files,
# one after another. On loopback there is no TLS: drop `scheme` and `tls_config`.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: alea
    scheme: https
    tls_config:
      ca_file: replicas.crt
    static_configs:
      - targets: ["db0:7402", "db1:7405", "db2:7408", "db3:7411"]
