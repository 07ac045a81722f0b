apiVersion: 1
providers:
  - name: respack
    folder: respack
    type: file
    options:
      path: /var/lib/grafana/dashboards/respack
