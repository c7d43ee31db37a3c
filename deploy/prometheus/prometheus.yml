global:
  # Enough to watch the emulated plant. The rules also hold at 30 s, which suits 10,000 loops.
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: deadtime # the alert rules select this job
    static_configs:
      - targets: ["deadtime:9760"]
    # Once the daemon has a viewer token, /metrics needs one:
    # authorization:
    #   credentials_file: /etc/prometheus/viewer-token
