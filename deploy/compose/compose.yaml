# A whole cluster and one plant. `./up PLANT` starts it with as many agents as that plant has; see docs/deploying.md.

x-hardened: &hardened
  image: ${WATERBEAR_IMAGE:-waterbear:0.1.0}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# Each member finds its file in its own volume, by its host name.
x-node: &node
  <<: *hardened
  command: [serve, /data, "--listen=0.0.0.0:7400", "--metrics=0.0.0.0:9464"]
  restart: unless-stopped
  depends_on: { enrol: { condition: service_completed_successfully } }
  networks:
    # Prometheus finds every member under this name.
    control: &member { aliases: [member] }

x-agent: &agent
  <<: *node
  command: [agent, /data, "--listen=0.0.0.0:7400", "--metrics=0.0.0.0:9464"]

services:
  # Makes the authority and every member's keys at the first start. It is root only to hand the new volumes over.
  enrol:
    <<: *hardened
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    network_mode: none
    healthcheck: { disable: true }
    command: >-
      enrol /project --out /site --by-host --once --owner 65532:65532 --operator console ${WATERBEAR_MODEL:-}
      --node repository-1:7400=knowledge --node repository-2:7400=knowledge --node repository-3:7400=knowledge
      --node generator-1:7400=generation --node generator-2:7400=generation
      --node validator-1:7400=validation --node validator-2:7400=validation --node validator-3:7400=validation
      --node manager-1:7400=reconfiguration --node manager-2:7400=reconfiguration
      --device agent-{number}:7400 --field {host}-field:7400
    volumes:
      - ${WATERBEAR_PROJECT:-../../simulation/plants/cylinders}:/project:ro
      - repository-1:/site/repository-1
      - repository-2:/site/repository-2
      - repository-3:/site/repository-3
      - generator-1:/site/generator-1
      - generator-2:/site/generator-2
      - validator-1:/site/validator-1
      - validator-2:/site/validator-2
      - validator-3:/site/validator-3
      - manager-1:/site/manager-1
      - manager-2:/site/manager-2
      - agent-1:/site/agent-1
      - agent-2:/site/agent-2
      - agent-3:/site/agent-3
      - agent-4:/site/agent-4
      - agent-5:/site/agent-5
      - agent-6:/site/agent-6
      - agent-7:/site/agent-7
      - agent-8:/site/agent-8
      - simulation:/site/simulation
      - console:/site/console
      - admin:/site/admin

  repository-1: { <<: *node, hostname: repository-1, volumes: ["repository-1:/data"] }
  repository-2: { <<: *node, hostname: repository-2, volumes: ["repository-2:/data"] }
  repository-3: { <<: *node, hostname: repository-3, volumes: ["repository-3:/data"] }
  generator-1: { <<: *node, hostname: generator-1, volumes: ["generator-1:/data"] }
  generator-2: { <<: *node, hostname: generator-2, volumes: ["generator-2:/data"] }
  validator-1: { <<: *node, hostname: validator-1, volumes: ["validator-1:/data"] }
  validator-2: { <<: *node, hostname: validator-2, volumes: ["validator-2:/data"] }
  validator-3: { <<: *node, hostname: validator-3, volumes: ["validator-3:/data"] }
  manager-1: { <<: *node, hostname: manager-1, volumes: ["manager-1:/data"] }
  manager-2: { <<: *node, hostname: manager-2, volumes: ["manager-2:/data"] }

  # One for each device. Their links to each other go over the field network.
  agent-1:
    <<: *agent
    hostname: agent-1
    volumes: ["agent-1:/data"]
    networks: { control: *member, field: { aliases: [agent-1-field] } }
  agent-2:
    <<: *agent
    hostname: agent-2
    volumes: ["agent-2:/data"]
    networks: { control: *member, field: { aliases: [agent-2-field] } }
    profiles: [agents]
  agent-3:
    <<: *agent
    hostname: agent-3
    volumes: ["agent-3:/data"]
    networks: { control: *member, field: { aliases: [agent-3-field] } }
    profiles: [agents]
  agent-4:
    <<: *agent
    hostname: agent-4
    volumes: ["agent-4:/data"]
    networks: { control: *member, field: { aliases: [agent-4-field] } }
    profiles: [agents]
  agent-5:
    <<: *agent
    hostname: agent-5
    volumes: ["agent-5:/data"]
    networks: { control: *member, field: { aliases: [agent-5-field] } }
    profiles: [agents]
  agent-6:
    <<: *agent
    hostname: agent-6
    volumes: ["agent-6:/data"]
    networks: { control: *member, field: { aliases: [agent-6-field] } }
    profiles: [agents]
  agent-7:
    <<: *agent
    hostname: agent-7
    volumes: ["agent-7:/data"]
    networks: { control: *member, field: { aliases: [agent-7-field] } }
    profiles: [agents]
  agent-8:
    <<: *agent
    hostname: agent-8
    volumes: ["agent-8:/data"]
    networks: { control: *member, field: { aliases: [agent-8-field] } }
    profiles: [agents]

  # The plant model, where the manifest gives it a device of its own.
  simulation:
    <<: *agent
    hostname: simulation
    volumes: ["simulation:/data"]
    networks: { control: *member, field: { aliases: [simulation-field] } }
    profiles: [agents]

  console:
    <<: *node
    command: >-
      console --no-link --listen 0.0.0.0:8080 --url http://127.0.0.1:${WATERBEAR_PORT:-8080} --metrics 0.0.0.0:9464
    environment: &client { WATERBEAR_CONFIG: /data/client.toml }
    volumes: ["console:/data"]
    networks: [control, outside]
    # So that the name of a member that is down is not looked up outside.
    dns: [127.0.0.1]
    ports: ["127.0.0.1:${WATERBEAR_PORT:-8080}:8080"]

  # The admin's commands, as in `./waterbear status`.
  client:
    <<: *hardened
    profiles: [client]
    healthcheck: { disable: true }
    environment: *client
    volumes: ["admin:/data"]
    networks: [control]

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [monitoring]
    restart: unless-stopped
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    networks: [control, outside]

  grafana:
    image: grafana/grafana:12.1.0
    profiles: [monitoring]
    restart: unless-stopped
    volumes:
      - ./grafana:/etc/grafana/provisioning:ro
      - ../grafana:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    networks: [outside]
    ports: ["127.0.0.1:3000:3000"]

networks:
  control: { internal: true }
  field: { internal: true }
  outside: {}

volumes:
  repository-1:
  repository-2:
  repository-3:
  generator-1:
  generator-2:
  validator-1:
  validator-2:
  validator-3:
  manager-1:
  manager-2:
  agent-1:
  agent-2:
  agent-3:
  agent-4:
  agent-5:
  agent-6:
  agent-7:
  agent-8:
  simulation:
  console:
  admin:
  prometheus:
  grafana:
