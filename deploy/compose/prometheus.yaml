global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: waterbear
    dns_sd_configs:
      - { names: [member], type: A, port: 9464 }
