image:
  # -- The image of the controller and the agents. None is published: build it from the Dockerfile.
  repository: swarmbid
  # -- Its tag; empty means the chart's appVersion.
  tag: ""
  # -- Its digest (`sha256:...`), which takes the place of the tag.
  digest: ""
  # -- When the kubelet pulls it.
  pullPolicy: IfNotPresent

# -- Secrets in the release's namespace, as `[{name: ...}]`. The controller copies them to each agent's.
imagePullSecrets: []

# -- The strategy of apps without the annotation: cbba-plus, cbba, first-fit or centralised.
defaultStrategy: cbba-plus

# -- debug, info, warning or error.
logLevel: info

controller:
  # -- One leads and the others stand by.
  replicas: 2
  # -- How long an auction waits for a silent agent.
  auctionDeadlineSeconds: 10
  # -- How long a pod may stay unschedulable before its microservice is auctioned elsewhere.
  unschedulableDeadlineSeconds: 60
  # -- How long a capacity may have no usable node before its microservices move.
  nodeLossGraceSeconds: 120
  # -- The most moves that start in a minute.
  movesPerMinute: 30
  # -- How long an app waits before later apps of the same priority must leave it the freed room.
  reserveAfterSeconds: 300
  # -- The least time between two attempts to rebalance one app.
  rebalanceIntervalSeconds: 30
  # -- Whether a PodDisruptionBudget lets only one replica be evicted at a time.
  disruptionBudget: true
  # -- Requests and limits of each replica.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
  # -- Node labels that its pods need.
  nodeSelector: {}
  # -- Taints that its pods tolerate.
  tolerations: []
  # -- Affinity of its pods; empty prefers a different node for each replica.
  affinity: {}
  # -- Priority class of its pods.
  priorityClassName: ""
  # -- More annotations for its pods.
  podAnnotations: {}
  # -- More labels for its pods.
  podLabels: {}
  # -- More environment variables, as on a container.
  env: []

agents:
  # -- `per-namespace` runs one agent in each capacity's namespace; `pooled` runs all in one process.
  mode: per-namespace
  # -- Requests and limits of one agent, in per-namespace mode.
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 512Mi}
  pool:
    # -- One is active and the others stand by.
    replicas: 1
    # -- Requests and limits of the pool.
    resources:
      requests: {cpu: 200m, memory: 256Mi}
      limits: {memory: 1Gi}
  # -- Node labels that their pods need. An agent need not run on its capacity's nodes.
  nodeSelector: {}
  # -- Taints that their pods tolerate.
  tolerations: []
  # -- Affinity of their pods.
  affinity: {}
  # -- Priority class of their pods.
  priorityClassName: ""
  # -- More annotations for their pods.
  podAnnotations: {}
  # -- More labels for their pods.
  podLabels: {}
  # -- More environment variables, as on a container.
  env: []

prometheus:
  # -- Where agents run the queries of `termsFrom.prometheus`, such as `http://prometheus.monitoring:9090`. Empty: nowhere.
  url: ""
  # -- A Secret in the release's namespace whose key `token` is sent as a bearer token. Restart the agents after it changes.
  tokenSecret: ""
  # -- Whether that Secret may be copied to each capacity's namespace, which per-namespace agents need.
  ownersMayReadToken: false
  # -- If set, the token is sent as this user's password instead.
  username: ""
  # -- The value of the header `X-Scope-OrgID`.
  tenant: ""
  # -- The certificate authority of an https server, as PEM. Empty: the public ones.
  ca: ""
  # -- How often each query runs.
  intervalSeconds: 15
  # -- How long a failing query's last value stands, before the list term applies.
  keepLastValueSeconds: 300

# -- Security context of every pod. With `securityContext` it meets the restricted Pod Security level.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}

# -- Security context of every container.
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

crds:
  # -- Whether the chart installs and upgrades the CRDs. An uninstall always keeps them.
  install: true

rbac:
  # -- Whether the built-in roles gain rights: `view` reads both resources, `edit` writes apps, `admin` also Capacities.
  aggregateToUserRoles: true

uninstall:
  # -- Whether an uninstall leaves the admission policy that lets replacement pods of `workloadRef` workloads start.
  handover: true

monitoring:
  # -- More labels for the monitors and the rules, so that your Prometheus selects them.
  labels: {}
  serviceMonitor:
    # -- Whether to make a ServiceMonitor, and a PodMonitor for per-namespace agents. Needs the Prometheus Operator.
    enabled: false
    # -- How often they are scraped.
    interval: 30s
  prometheusRule:
    # -- Whether to make a PrometheusRule with the alerts. Needs the Prometheus Operator.
    enabled: false
  dashboard:
    # -- Whether to put the Grafana dashboard into a ConfigMap.
    enabled: false
    # -- The labels by which Grafana's sidecar finds that ConfigMap.
    labels: {grafana_dashboard: "1"}
