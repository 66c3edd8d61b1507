global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: waterbear
    # The --metrics address of each node and agent.
    static_configs:
      - targets: ["127.0.0.1:9464"]
