global:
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
      - targets: ["iec104-estimator:8000"]
        labels: {grid: case118-iec104}
  - job_name: gridtrim-gateway
    honor_labels: true
    static_configs:
      - targets: ["gateway:8010"]
        labels: {grid: case118-iec104}
