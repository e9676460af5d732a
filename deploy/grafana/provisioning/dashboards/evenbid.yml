apiVersion: 1
providers:
  - name: evenbid
    type: file
    options:
      path: /etc/grafana/dashboards
