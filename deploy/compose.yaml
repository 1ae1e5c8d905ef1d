# Run ./configure init first: it generates everything under secrets/. See docs/operations/deploy.md.
name: sleepward

x-common: &common
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  sleepward:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 1m
    env_file: [secrets/sleepward.env]
    environment:
      SLEEPWARD_CONFIG: /etc/sleepward.toml
      SLEEPWARD_MQTT: mqtt://mosquitto:1883
      SLEEPWARD_MQTT_USERNAME: sleepward
      SLEEPWARD_INFLUX: http://influxdb:8086
      SLEEPWARD_INFLUX_USERNAME: sleepward
      SLEEPWARD_HTTP_TLS_CERT: /etc/sleepward-page/server.crt
      SLEEPWARD_HTTP_TLS_KEY: /etc/sleepward-page/server.key
      # HSTS binds every port of a name, and Grafana speaks plain HTTP.
      SLEEPWARD_HTTP_HSTS_DAYS: "0"
    # On loopback unless .env says otherwise.
    ports: ["${WEB_ADDRESS:-127.0.0.1}:8080:8080"]
    volumes:
      - journal:/data
      - ./secrets/sleepward.toml:/etc/sleepward.toml:ro
      - ./secrets/page:/etc/sleepward-page:ro
    networks: [broker, database]
    # Not InfluxDB: points wait in the journal until it is up.
    depends_on:
      mosquitto:
        condition: service_healthy

  mosquitto:
    <<: *common
    image: eclipse-mosquitto:2.0.22
    stop_grace_period: 1m
    env_file: [secrets/mosquitto.env]
    ports: ["8883:8883"]
    # Each connection takes a file, and Docker's default of 1,024 is below max_connections.
    ulimits:
      nofile: {soft: 16384, hard: 16384}
    volumes:
      - broker:/mosquitto/data
      - ./mosquitto:/mosquitto/config:ro
      - ./secrets/mosquitto:/mosquitto/secrets:ro
    networks: [broker]
    healthcheck:
      test:
        - CMD-SHELL
        - mosquitto_pub -h 127.0.0.1 -p 1883 -u health -P "$$HEALTH_PASSWORD" -t health -n -q 1
      interval: 30s
      timeout: 10s
      start_period: 30s

  influxdb:
    <<: *common
    image: influxdb:1.12.4
    env_file: [secrets/influxdb.env]
    environment:
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_HTTP_PPROF_ENABLED: "false"
      # Queries hold residents' ids.
      INFLUXDB_HTTP_LOG_ENABLED: "false"
      INFLUXDB_DATA_QUERY_LOG_ENABLED: "false"
      INFLUXDB_MONITOR_STORE_ENABLED: "false"
      # The image creates these when its volume is new.
      INFLUXDB_DB: sleepward
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_WRITE_USER: sleepward
      INFLUXDB_READ_USER: grafana
    volumes:
      - influxdb:/var/lib/influxdb
    networks: [database]
    healthcheck:
      # By name: while the image creates the users, a passing server answers on loopback.
      test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://influxdb:8086/ping"]
      interval: 15s
      timeout: 10s
      start_period: 1m

  grafana:
    <<: *common
    # From 13.2 on, the InfluxDB datasource is no longer part of Grafana's core.
    image: grafana/grafana:12.4.11
    env_file: [secrets/grafana.env]
    environment:
      SLEEPWARD_GRAFANA_INFLUX: http://influxdb:8086
      SLEEPWARD_GRAFANA_INFLUX_USERNAME: grafana
      SLEEPWARD_INFLUX_DATABASE: sleepward
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/sleepward/ward.json
      GF_USERS_ALLOW_SIGN_UP: "false"
      GF_AUTH_ANONYMOUS_ENABLED: "false"
      # Nothing is shared with, or fetched from, the internet.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED: "true"
      GF_PUBLIC_DASHBOARDS_ENABLED: "false"
      GF_SECURITY_DISABLE_GRAVATAR: "true"
      GF_SNAPSHOTS_ENABLED: "false"
    # Plain HTTP, so opening the page does not open this too.
    ports: ["${GRAFANA_ADDRESS:-127.0.0.1}:3000:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/datasources:/etc/grafana/provisioning/datasources:ro
    networks: [database]
    depends_on:
      influxdb:
        condition: service_healthy
    healthcheck:
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 15s
      timeout: 10s
      start_period: 2m

networks:
  broker:
  database:

volumes:
  journal:
  broker:
  influxdb:
  grafana:
