# The emulator, the daemon, Prometheus and Grafana, reachable from this machine only:
#
#   export DEADTIME_TOKEN=$(openssl rand -hex 24) GRAFANA_PASSWORD=$(openssl rand -hex 12)
#   docker compose -f deploy/compose.yaml up --build
name: deadtime

x-hardened: &hardened
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  emulator:
    <<: *hardened
    build: ..
    entrypoint: [plant-emulator]
    command: [/etc/deadtime/plant.toml]
    init: true
    read_only: true
    tmpfs: [/tmp]
    volumes:
      - ./compose:/etc/deadtime:ro
    networks: [field]
    healthcheck:
      disable: true # the image's check asks the daemon

  deadtime:
    <<: *hardened
    build: ..
    init: true
    read_only: true
    tmpfs: [/tmp]
    environment:
      DEADTIME_TOKEN: ${DEADTIME_TOKEN:?set it to the operator's token, such as the output of openssl rand -hex 24}
    volumes:
      - ./compose:/etc/deadtime:ro
      - state:/var/lib/deadtime
    ports:
      - 127.0.0.1:9760:9760
    networks: [field, monitoring]
    depends_on: [emulator]
    stop_grace_period: 30s

  prometheus:
    <<: *hardened
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:9090:9090
    networks: [monitoring]

  grafana:
    <<: *hardened
    image: grafana/grafana:12.4.11
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it to a password for the Grafana user admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      # Plant networks are offline.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports:
      - 127.0.0.1:3000:3000
    networks: [monitoring]
    depends_on: [prometheus]

networks:
  field:
    internal: true # Modbus has no login: only the daemon may reach the plant
  monitoring:

volumes:
  state:
  prometheus:
  grafana:
