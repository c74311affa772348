# A charging site that keeps running. Start it with `docker compose up`, and open http://localhost:8080.
# It is what `proxmesh deploy compose demo/problem.toml --watch --share-decisions --dashboard 8080` writes, and the
# service `site`, which sends readings by HTTP with the token in the volume site-token. The results appear in ./results.
# From the environment: PROXMESH_BASE_IMAGE, PROXMESH_UID (the containers' user), PROXMESH_PORT (the live page).
# Docker makes missing folders as root, so the short step `folders`, with no network, is root as well. It hands the
# folders to the containers' user, and lets the owner of this file read and remove the results.
x-build: &build
  context: "."
  dockerfile: node/Dockerfile
  args: {BASE_IMAGE: "${PROXMESH_BASE_IMAGE:-python:3.11-slim}"}
x-container: &container
  build: *build
  user: "${PROXMESH_UID:-10001}:10001"
  working_dir: "/"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    keys: {condition: service_completed_successfully}
x-standing: &standing
  <<: *container
  restart: unless-stopped
  environment: {PROXMESH_HTTP_TOKEN: "${PROXMESH_HTTP_TOKEN:-}"}
  healthcheck:
    test:
    - CMD
    - python
    - "-c"
    - |
      import http.client as h; c = h.HTTPConnection('127.0.0.1', 8081); c.request('GET', '/healthz')
      raise SystemExit(c.getresponse().status != 200)
    interval: "10s"
    timeout: "10s"
    retries: 6
services:
  folders:
    <<: *container
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID]
    network_mode: none
    depends_on: []
    entrypoint: [sh, "-ec"]
    command:
    - |
      chown --reference=/owner /results
      owner=${PROXMESH_UID:-10001}:$$(stat -c %g /owner)
      chown -R $$owner /keys/*
      test -s /site/token || python -c 'import secrets; print(secrets.token_hex(16))' > /site/token
      for name in $$(ls /keys); do
        mkdir -p /results/$$name
        chown -R $$owner /results/$$name || true  # A running node's scratch file may vanish meanwhile.
        chmod 2770 /results/$$name
      done
    volumes:
    - {type: bind, read_only: true, source: "./docker-compose.yml", target: /owner}
    - "./results:/results"
    - "site-token:/site"
    - "keys-coordinator:/keys/coordinator"
    - "keys-agent-0:/keys/agent-0"
    - "keys-agent-1:/keys/agent-1"
    - "keys-agent-2:/keys/agent-2"
    - "keys-agent-3:/keys/agent-3"
    - "keys-agent-4:/keys/agent-4"
    - "keys-agent-5:/keys/agent-5"
  keys:
    <<: *container
    network_mode: none
    depends_on:
      folders: {condition: service_completed_successfully}
    command: [keys, /keys, "--agents", "6", "--if-missing"]
    volumes:
    - "keys-coordinator:/keys/coordinator"
    - "keys-agent-0:/keys/agent-0"
    - "keys-agent-1:/keys/agent-1"
    - "keys-agent-2:/keys/agent-2"
    - "keys-agent-3:/keys/agent-3"
    - "keys-agent-4:/keys/agent-4"
    - "keys-agent-5:/keys/agent-5"
  site:
    <<: *container
    restart: unless-stopped
    depends_on: [coordinator, agent-0, agent-1, agent-2, agent-3, agent-4, agent-5]
    entrypoint: [python, /demo/simulate_site.py, "--token-file", /site/token]
    volumes:
    - {type: bind, read_only: true, source: "./demo/simulate_site.py", target: /demo/simulate_site.py}
    - "site-token:/site:ro"
  coordinator:
    <<: *standing
    labels: {proxmesh.agents: "6"}
    command: [coordinator, /problem/demo/problem.toml, "--bind", "0.0.0.0:7000", "--keys", /keys, "--out", results/coordinator, "--watch", "--http", "0.0.0.0:8081", "--http-token-file=/site/token", "--dashboard", "0.0.0.0:8080"]
    volumes:
    - {type: bind, read_only: true, source: "./demo/problem.toml", target: /problem/demo/problem.toml}
    - {type: bind, read_only: true, source: "./topology/car-parks.csv", target: /problem/topology/car-parks.csv}
    - "keys-coordinator:/keys:ro"
    - "site-token:/site:ro"
    - "./results/coordinator:/results/coordinator"
    build:
      <<: *build
      dockerfile: coordinator/Dockerfile
    ports: ["127.0.0.1:${PROXMESH_PORT:-8080}:8080"]
  agent-0:
    <<: *standing
    labels: {proxmesh.agents: "6"}
    command: [node, /problem/demo/problem.toml, "--id", "0", "--coordinator", "coordinator:7000", "--bind", "0.0.0.0:7001", "--keys", /keys, "--out", results/agent-0, "--watch", "--http", "0.0.0.0:8081", "--http-token-file=/site/token", "--share-decisions"]
    volumes:
    - {type: bind, read_only: true, source: "./demo/problem.toml", target: /problem/demo/problem.toml}
    - {type: bind, read_only: true, source: "./demo/start/vehicles-0.csv", target: /problem/demo/start/vehicles-0.csv}
    - {type: bind, read_only: true, source: "./demo/start/slots.csv", target: /problem/demo/start/slots.csv}
    - "keys-agent-0:/keys:ro"
    - "site-token:/site:ro"
    - "./results/agent-0:/results/agent-0"
  agent-1:
    <<: *standing
    labels: {proxmesh.agents: "6"}
    command: [node, /problem/demo/problem.toml, "--id", "1", "--coordinator", "coordinator:7000", "--bind", "0.0.0.0:7001", "--keys", /keys, "--out", results/agent-1, "--watch", "--http", "0.0.0.0:8081", "--http-token-file=/site/token", "--share-decisions"]
    volumes:
    - {type: bind, read_only: true, source: "./demo/problem.toml", target: /problem/demo/problem.toml}
    - {type: bind, read_only: true, source: "./demo/start/vehicles-1.csv", target: /problem/demo/start/vehicles-1.csv}
    - {type: bind, read_only: true, source: "./demo/start/slots.csv", target: /problem/demo/start/slots.csv}
    - "keys-agent-1:/keys:ro"
    - "site-token:/site:ro"
    - "./results/agent-1:/results/agent-1"
  agent-2:
    <<: *standing
    labels: {proxmesh.agents: "6"}
    command: [node, /problem/demo/problem.toml, "--id", "2", "--coordinator", "coordinator:7000", "--bind", "0.0.0.0:7001", "--keys", /keys, "--out", results/agent-2, "--watch", "--http", "0.0.0.0:8081", "--http-token-file=/site/token", "--share-decisions"]
    volumes:
    - {type: bind, read_only: true, source: "./demo/problem.toml", target: /problem/demo/problem.toml}
    - {type: bind, read_only: true, source: "./demo/start/vehicles-2.csv", target: /problem/demo/start/vehicles-2.csv}
    - {type: bind, read_only: true, source: "./demo/start/slots.csv", target: /problem/demo/start/slots.csv}
    - "keys-agent-2:/keys:ro"
    - "site-token:/site:ro"
    - "./results/agent-2:/results/agent-2"
  agent-3:
    <<: *standing
    labels: {proxmesh.agents: "6"}
    command: [node, /problem/demo/problem.toml, "--id", "3", "--coordinator", "coordinator:7000", "--bind", "0.0.0.0:7001", "--keys", /keys, "--out", results/agent-3, "--watch", "--http", "0.0.0.0:8081", "--http-token-file=/site/token", "--share-decisions"]
    volumes:
    - {type: bind, read_only: true, source: "./demo/problem.toml", target: /problem/demo/problem.toml}
    - {type: bind, read_only: true, source: "./demo/start/vehicles-3.csv", target: /problem/demo/start/vehicles-3.csv}
    - {type: bind, read_only: true, source: "./demo/start/slots.csv", target: /problem/demo/start/slots.csv}
    - "keys-agent-3:/keys:ro"
    - "site-token:/site:ro"
    - "./results/agent-3:/results/agent-3"
  agent-4:
    <<: *standing
    labels: {proxmesh.agents: "6"}
    command: [node, /problem/demo/problem.toml, "--id", "4", "--coordinator", "coordinator:7000", "--bind", "0.0.0.0:7001", "--keys", /keys, "--out", results/agent-4, "--watch", "--http", "0.0.0.0:8081", "--http-token-file=/site/token", "--share-decisions"]
    volumes:
    - {type: bind, read_only: true, source: "./demo/problem.toml", target: /problem/demo/problem.toml}
    - {type: bind, read_only: true, source: "./demo/start/vehicles-4.csv", target: /problem/demo/start/vehicles-4.csv}
    - {type: bind, read_only: true, source: "./demo/start/slots.csv", target: /problem/demo/start/slots.csv}
    - "keys-agent-4:/keys:ro"
    - "site-token:/site:ro"
    - "./results/agent-4:/results/agent-4"
  agent-5:
    <<: *standing
    labels: {proxmesh.agents: "6"}
    command: [node, /problem/demo/problem.toml, "--id", "5", "--coordinator", "coordinator:7000", "--bind", "0.0.0.0:7001", "--keys", /keys, "--out", results/agent-5, "--watch", "--http", "0.0.0.0:8081", "--http-token-file=/site/token", "--share-decisions"]
    volumes:
    - {type: bind, read_only: true, source: "./demo/problem.toml", target: /problem/demo/problem.toml}
    - {type: bind, read_only: true, source: "./demo/start/vehicles-5.csv", target: /problem/demo/start/vehicles-5.csv}
    - {type: bind, read_only: true, source: "./demo/start/slots.csv", target: /problem/demo/start/slots.csv}
    - "keys-agent-5:/keys:ro"
    - "site-token:/site:ro"
    - "./results/agent-5:/results/agent-5"
volumes:
  keys-coordinator: {}
  keys-agent-0: {}
  keys-agent-1: {}
  keys-agent-2: {}
  keys-agent-3: {}
  keys-agent-4: {}
  keys-agent-5: {}
  site-token: {}
