apiVersion: 1
providers:
  - name: streamid
    options:
      path: /var/lib/grafana/dashboards
