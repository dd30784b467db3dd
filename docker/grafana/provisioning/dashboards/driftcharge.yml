apiVersion: 1
providers:
  - name: Driftcharge
    type: file
    options:
      path: /etc/grafana/dashboards
