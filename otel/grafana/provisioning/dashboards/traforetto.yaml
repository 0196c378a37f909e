apiVersion: 1
providers:
  - name: traforetto
    folder: Traforetto
    type: file
    options:
      path: /etc/grafana/dashboards
