# For a daemon or the demo on this machine. prometheus.yml beside it is for the compose file.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: deadtime # the alert rules select this job
    static_configs:
      - targets: ["127.0.0.1:9760"]
