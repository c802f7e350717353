# A whole cluster on one machine: `docker compose up`, then open http://127.0.0.1:8080.
# More workers: `docker compose up --scale worker=4`, and likewise `score`. See docs/operations.md.
name: ogam

x-ogam: &ogam
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-probe: &probe
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 60s

services:
  kafka:
    image: apache/kafka:4.0.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:9092,CONTROLLER://:9093,HOST://:29092
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,HOST://127.0.0.1:29092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT,HOST:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # The demo never ends, so each partition keeps only its last 500 MB or so.
      KAFKA_LOG_RETENTION_BYTES: "500000000"
      KAFKA_LOG_SEGMENT_BYTES: "100000000"
    ports: ["127.0.0.1:29092:29092"]
    # The store holds positions in this topic, so the two must last as long as each other.
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *probe
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:9092"]

  topic:
    <<: *ogam
    command: [python, /opt/demo/demo_producer.py, "kafka:9092", hires, --rate, "0"]
    restart: "no"
    depends_on:
      kafka: {condition: service_healthy}

  scores-topic:
    <<: *ogam
    command: [python, /opt/demo/demo_producer.py, "kafka:9092", hires-scores, --rate, "0"]
    restart: "no"
    depends_on:
      kafka: {condition: service_healthy}

  producer:
    <<: *ogam
    command: [python, /opt/demo/demo_producer.py, "kafka:9092", hires, --rate, "2000"]
    depends_on:
      topic: {condition: service_completed_successfully}

  # Whoever reaches a scheduler or a worker can run code on it, so neither publishes a port.
  scheduler:
    <<: *ogam
    command: [ogam, scheduler, --host, 0.0.0.0, --port, "8786", --health, "127.0.0.1:8787"]
    healthcheck:
      <<: *probe
      test: &dask-health
        [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/health')"]

  worker:
    <<: *ogam
    command: [ogam, worker, --health, "127.0.0.1:8787"]
    environment:
      OGAM_SCHEDULER: tcp://scheduler:8786
    deploy:
      replicas: 2
    depends_on:
      scheduler: {condition: service_healthy}
    healthcheck:
      <<: *probe
      test: *dask-health

  coordinator:
    <<: *ogam
    command: [ogam, run, "kafka://kafka:9092/hires"]
    environment:
      OGAM_FORMULA: hires ~ s(hour, cyclic=(0, 24)) + s(temperature) + s(wind) + C(station)
      OGAM_FAMILY: poisson
      OGAM_STORE: /data/hires.zarr
      OGAM_SCHEDULER: tcp://scheduler:8786
      OGAM_HTTP: 0.0.0.0:8080
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["store:/data"]
    # Time to finish the blocks in flight and commit them.
    stop_grace_period: 60s
    depends_on:
      topic: {condition: service_completed_successfully}
      scheduler: {condition: service_healthy}
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8080/readyz')"]

  # These two only read the store, and wait for the coordinator to make it.
  serve:
    <<: *ogam
    command: [ogam, serve, /data/hires.zarr, --http, "0.0.0.0:8000"]
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["store:/data:ro"]
    stop_grace_period: 15s
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8000/readyz')"]

  score:
    <<: *ogam
    command:
      [ogam, score, /data/hires.zarr, "kafka://kafka:9092/hires", --to, "kafka://kafka:9092/hires-scores",
       --keep, station, --http, "127.0.0.1:8787"]
    volumes: ["store:/data:ro"]
    depends_on:
      topic: {condition: service_completed_successfully}
      scores-topic: {condition: service_completed_successfully}
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/readyz')"]

volumes:
  kafka:
  store:
