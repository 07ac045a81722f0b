global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: respack
    static_configs:
      - targets: ["respack-1:9464", "respack-2:9464"]
