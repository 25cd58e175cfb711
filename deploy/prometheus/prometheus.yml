global:
  # One scan, so that a rule's "for" counts frames.
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: gridtrim
    static_configs:
      - targets: ["gridtrim:8000"]
