global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

# The alerts rely on these job names. The targets are those of compose.yaml.
scrape_configs:
  - job_name: traforetto-controller
    static_configs:
      - targets: ["fleet:8080"]
  - job_name: traforetto-worker
    static_configs:
      - targets: ["fleet:8081", "fleet:8082"]
