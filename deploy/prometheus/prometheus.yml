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
      - targets: ["gridtrim:8000"]
        labels: {grid: case118}  # a process that is down cannot say which grid it serves
