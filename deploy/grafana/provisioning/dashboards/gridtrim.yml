apiVersion: 1
providers:
  - name: gridtrim
    type: file
    options: {path: /etc/grafana/dashboards}
