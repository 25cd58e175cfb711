# IEEE 118 on a simulated feed, with its bus and its alerts. Ports are published on loopback only.
name: gridtrim

x-gridtrim: &gridtrim
  build:
    context: .
    dockerfile: deploy/Dockerfile
  volumes:
    - recording:/data
  environment:
    GRIDTRIM_NATS: nats://nats:4222
    GRIDTRIM_GRID: case118
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  nats:
    image: nats:2.10-alpine
    ports: ["127.0.0.1:4222:4222"]
    restart: unless-stopped

  simulate:
    <<: *gridtrim
    command: >-
      simulate case118 --out /data --frames 600
      --faults gross rtu_zero switching conforming load_trip overwhelm
    healthcheck: {disable: true}

  gridtrim:
    <<: *gridtrim
    # For real use, set GRIDTRIM_TOKEN in place of --insecure.
    command: serve case118 --points /data/points.csv --host 0.0.0.0 --insecure
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      nats: {condition: service_started}
      simulate: {condition: service_completed_successfully}
    restart: unless-stopped

  feed:
    <<: *gridtrim
    command: feed --snapshots /data/snapshots.jsonl
    depends_on:
      gridtrim: {condition: service_healthy}
    healthcheck: {disable: true}
    init: true
    restart: unless-stopped  # plays the recording again when it ends

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

volumes:
  recording:
