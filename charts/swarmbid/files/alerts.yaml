groups:
- name: swarmbid
  rules:
  - alert: SwarmbidNoLeader
    expr: absent(swarmbid_leader{pod=~"swarmbid-controller-.*"} == 1)
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: No controller leads, so no app is placed and no gated pod is released.
  - alert: SwarmbidWatchStale
    expr: max by (namespace, pod) (swarmbid_watch_age_seconds) > 45
    for: 2m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.namespace }}/{{ $labels.pod }} hears nothing from the API server."
  - alert: SwarmbidWritesFailing
    expr: |
      sum by (namespace, pod) (rate(swarmbid_api_writes_total{result="error"}[5m]))
        / sum by (namespace, pod) (rate(swarmbid_api_writes_total[5m])) > 0.1
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "Over a tenth of the API writes of {{ $labels.namespace }}/{{ $labels.pod }} fail."
  - alert: SwarmbidAuctionsTimingOut
    expr: sum(rate(swarmbid_auctions_total{outcome="timed_out"}[10m])) / sum(rate(swarmbid_auctions_total[10m])) > 0.2
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: Over a fifth of the auctions run into their deadline, waiting for an agent.
  - alert: SwarmbidCapacityNotReady
    expr: max by (capacity) (swarmbid_capacity_ready) == 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "Capacity {{ $labels.capacity }} has no agent or no usable node."
  - alert: SwarmbidAppsWaiting
    expr: max by (reason) (swarmbid_waiting_apps) > 0
    for: 30m
    labels: {severity: warning}
    annotations:
      summary: "Apps have been waiting for half an hour: {{ $labels.reason }}."
  - alert: SwarmbidQuotaNearlyFull
    expr: |
      max by (capacity, resource) (swarmbid_capacity_used)
        / (max by (capacity, resource) (swarmbid_capacity_quota) > 0) > 0.9
    for: 30m
    labels: {severity: info}
    annotations:
      summary: "Capacity {{ $labels.capacity }} uses over 90% of its {{ $labels.resource }} quota."
