global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - "*.rules.yml"

scrape_configs:
  - job_name: driftcharge
    authorization:
      credentials_file: /tmp/metrics-key
    static_configs:
      - targets: ["api:8000"]
        labels: {role: api}
      - targets: ["ticker:8000"]
        labels: {role: ticker}
