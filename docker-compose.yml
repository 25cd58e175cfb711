# IEEE 118 on a simulated feed, with its bus and its alerts. Ports are published on loopback only.
# Profiles: cluster (three bus nodes, a standby and a replica), iec104 (simulated stations and a
# gateway) and grafana. See docs/deploy.md.

x-gridtrim: &gridtrim
  build: {context: ., dockerfile: deploy/Dockerfile}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  ulimits: {nofile: 8192}
  restart: unless-stopped

x-access: &access
  GRIDTRIM_HOST: 0.0.0.0
  # The demo lets anyone read. For real use, set the tokens and delete this line.
  GRIDTRIM_INSECURE: "true"
  GRIDTRIM_READ_TOKEN: ${GRIDTRIM_READ_TOKEN:-}
  GRIDTRIM_FEED_TOKEN: ${GRIDTRIM_FEED_TOKEN:-}
  GRIDTRIM_OPERATE_TOKEN: ${GRIDTRIM_OPERATE_TOKEN:-}

x-recorded: &recorded
  # The demo's feed is a recording with its own stamps. For real use, make this "false".
  GRIDTRIM_RECORDED_FEED: "true"

x-single: &single
  GRIDTRIM_NATS: nats://nats:4222
  GRIDTRIM_GRID: case118

x-cluster: &cluster
  GRIDTRIM_NATS: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  GRIDTRIM_GRID: case118-cluster

x-iec104: &iec104
  GRIDTRIM_NATS: nats://nats:4222
  GRIDTRIM_GRID: case118-iec104

x-nats: &nats
  image: nats:2.10-alpine
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
    interval: 5s
    start_period: 30s
  restart: unless-stopped

x-node: &node
  <<: *nats
  profiles: [cluster]
  command: --config /etc/nats/cluster.conf

x-estimator: &estimator
  <<: *gridtrim
  profiles: [cluster]
  command: >-
    serve case118 --points /data/points.csv --data /var/lib/gridtrim --jetstream --bus-replicas 3
  environment:
    <<: [*cluster, *access, *recorded]
  depends_on:
    nats-1: {condition: service_healthy}
    nats-2: {condition: service_healthy}
    nats-3: {condition: service_healthy}
    simulate: {condition: service_completed_successfully}

x-feed: &feed
  <<: *gridtrim  # a restart plays the recording again
  command: feed --snapshots /data/snapshots.jsonl --jetstream
  volumes: ["recording:/data:ro"]
  healthcheck: {disable: true}

x-prometheus: &prometheus
  image: prom/prometheus:v2.53.0
  restart: unless-stopped

services:
  nats:
    <<: *nats
    command: --config /etc/nats/single.conf
    volumes: ["./deploy/nats:/etc/nats:ro", "nats:/data"]
    ports: ["127.0.0.1:4222:4222"]

  simulate:
    <<: *gridtrim
    command: >-
      simulate case118 --out /data --frames 600
      --faults gross rtu_zero switching conforming load_trip overwhelm
    volumes: ["recording:/data"]
    healthcheck: {disable: true}
    restart: "no"

  gridtrim:
    <<: *gridtrim
    command: serve case118 --points /data/points.csv --data /var/lib/gridtrim --jetstream
    environment:
      <<: [*single, *access, *recorded]
    volumes: ["recording:/data:ro", "gridtrim:/var/lib/gridtrim"]
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      nats: {condition: service_healthy}
      simulate: {condition: service_completed_successfully}

  feed:
    <<: *feed
    environment: *single
    depends_on:
      gridtrim: {condition: service_healthy}

  prometheus:
    <<: *prometheus
    command: --config.file /etc/prometheus/prometheus.yml --storage.tsdb.path /prometheus
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    image: prom/alertmanager:v0.27.0
    command: >-
      --config.file /etc/alertmanager/alertmanager.yml --storage.path /alertmanager
      --cluster.listen-address=
    volumes: ["./deploy/alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]
    ports: ["127.0.0.1:9093:9093"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.1.0
    profiles: [grafana]
    environment:
      # Anyone may look, and nobody may log in: the dashboard comes from its file.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/gridtrim.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped

  nats-1:
    <<: *node
    environment: {NODE_NAME: nats-1}
    volumes: ["./deploy/nats:/etc/nats:ro", "nats-1:/data"]

  nats-2:
    <<: *node
    environment: {NODE_NAME: nats-2}
    volumes: ["./deploy/nats:/etc/nats:ro", "nats-2:/data"]

  nats-3:
    <<: *node
    environment: {NODE_NAME: nats-3}
    volumes: ["./deploy/nats:/etc/nats:ro", "nats-3:/data"]

  estimator-a:
    <<: *estimator
    volumes: ["recording:/data:ro", "estimator-a:/var/lib/gridtrim"]
    ports: ["127.0.0.1:8001:8000"]

  estimator-b:
    <<: *estimator
    volumes: ["recording:/data:ro", "estimator-b:/var/lib/gridtrim"]
    ports: ["127.0.0.1:8002:8000"]

  replica:
    <<: *gridtrim
    profiles: [cluster]
    command: replica
    environment:
      <<: [*cluster, *access, *recorded]
    ports: ["127.0.0.1:8003:8000"]
    depends_on: [nats-1, nats-2, nats-3]

  cluster-feed:
    <<: *feed
    profiles: [cluster]
    environment: *cluster
    depends_on:
      estimator-a: {condition: service_healthy}

  # Its own, so that the default stack does not page for a cluster that was never started.
  cluster-prometheus:
    <<: *prometheus
    profiles: [cluster]
    command: --config.file /etc/prometheus/cluster.yml --storage.tsdb.path /prometheus
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "cluster-prometheus:/prometheus"]
    ports: ["127.0.0.1:9091:9090"]

  stations:
    <<: *gridtrim
    profiles: [iec104]
    command: simulate case118 --out /data --frames 600 --iec104 stations:2404
    volumes: ["stations:/data"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('stations', 2404))"]

  iec104-estimator:
    <<: *gridtrim
    profiles: [iec104]
    command: serve case118 --points /data/points.csv --data /var/lib/gridtrim --jetstream
    environment:
      <<: [*iec104, *access]
    volumes: ["stations:/data:ro", "iec104-estimator:/var/lib/gridtrim"]
    ports: ["127.0.0.1:8004:8000"]
    depends_on:
      nats: {condition: service_healthy}
      stations: {condition: service_healthy}

  gateway:
    <<: *gridtrim
    profiles: [iec104]
    command: gateway /data/gateway.toml --jetstream
    environment:
      <<: *iec104
      GRIDTRIM_HOST: 0.0.0.0
      GRIDTRIM_PORT: "8010"  # the image's health check reads it too
    volumes: ["stations:/data:ro"]
    ports: ["127.0.0.1:8010:8010"]
    depends_on:
      iec104-estimator: {condition: service_healthy}

  iec104-prometheus:
    <<: *prometheus
    profiles: [iec104]
    command: --config.file /etc/prometheus/iec104.yml --storage.tsdb.path /prometheus
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "iec104-prometheus:/prometheus"]
    ports: ["127.0.0.1:9092:9090"]

volumes:
  recording:
  nats:
  gridtrim:
  prometheus:
  alertmanager:
  nats-1:
  nats-2:
  nats-3:
  estimator-a:
  estimator-b:
  cluster-prometheus:
  stations:
  iec104-estimator:
  iec104-prometheus:
