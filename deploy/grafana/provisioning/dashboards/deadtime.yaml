apiVersion: 1
providers:
  - name: deadtime
    folder: deadtime
    type: file
    options:
      path: /etc/grafana/dashboards
