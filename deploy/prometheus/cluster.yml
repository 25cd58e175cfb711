global:
  # One scan, so that every frame is seen.
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files:
  - alerts.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: gridtrim
    honor_labels: true
    static_configs:
      - targets: ["estimator-a:8000", "estimator-b:8000"]
        labels: {grid: case118-cluster}
  - job_name: gridtrim-replica
    honor_labels: true
    static_configs:
      - targets: ["replica:8000"]
        labels: {grid: case118-cluster}
