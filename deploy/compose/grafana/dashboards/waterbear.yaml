apiVersion: 1
providers:
  - { name: Waterbear, type: file, options: { path: /etc/grafana/dashboards } }
