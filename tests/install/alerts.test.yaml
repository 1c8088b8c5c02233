# For `promtool test rules`. Samples are a minute apart.
rule_files: [../../charts/swarmbid/files/alerts.yaml]
tests:
- interval: 1m
  input_series:
  - {series: 'swarmbid_leader{pod="swarmbid-controller-a"}', values: 1x10 0x10}
  - {series: 'swarmbid_leader{pod="swarmbid-agent-a"}', values: 1x20}
  alert_rule_test:
  - {alertname: SwarmbidNoLeader, eval_time: 12m}
  - alertname: SwarmbidNoLeader
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: "No controller leads, so no app is placed and no gated pod is released."}
- interval: 1m
  input_series:
  - {series: 'swarmbid_watch_age_seconds{namespace="eu", pod="a", resource="pods"}', values: 15x10 50+60x10}
  alert_rule_test:
  - {alertname: SwarmbidWatchStale, eval_time: 10m}
  - alertname: SwarmbidWatchStale
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: warning, namespace: eu, pod: a}
      exp_annotations: {summary: "eu/a hears nothing from the API server."}
- interval: 1m
  input_series:
  - {series: 'swarmbid_api_writes_total{namespace="eu", pod="a", result="ok"}', values: 0+60x60}
  - {series: 'swarmbid_api_writes_total{namespace="eu", pod="a", result="conflict"}', values: 0+30x60}
  - {series: 'swarmbid_api_writes_total{namespace="eu", pod="a", result="error"}', values: 0x29 0+30x30}
  alert_rule_test:
  - {alertname: SwarmbidWritesFailing, eval_time: 29m}
  - alertname: SwarmbidWritesFailing
    eval_time: 50m
    exp_alerts:
    - exp_labels: {severity: warning, namespace: eu, pod: a}
      exp_annotations: {summary: "Over a tenth of the API writes of eu/a fail."}
- interval: 1m
  input_series:
  - {series: 'swarmbid_auctions_total{outcome="allocated"}', values: 0+10x60}
  - {series: 'swarmbid_auctions_total{outcome="timed_out"}', values: 0+1x29 30+10x30}
  alert_rule_test:
  - {alertname: SwarmbidAuctionsTimingOut, eval_time: 29m}
  - alertname: SwarmbidAuctionsTimingOut
    eval_time: 55m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: "Over a fifth of the auctions run into their deadline, waiting for an agent."}
- interval: 1m
  input_series:
  - {series: 'swarmbid_capacity_ready{capacity="lost"}', values: 1x4 0x15}
  - {series: 'swarmbid_capacity_ready{capacity="flapping"}', values: 1 0 0 1 0 0 1 0 0 1 0 0 1 0 0 1}
  alert_rule_test:
  - {alertname: SwarmbidCapacityNotReady, eval_time: 8m}
  - alertname: SwarmbidCapacityNotReady
    eval_time: 14m
    exp_alerts:
    - exp_labels: {severity: warning, capacity: lost}
      exp_annotations: {summary: "Capacity lost has no agent or no usable node."}
- interval: 1m
  input_series:
  - {series: 'swarmbid_waiting_apps{reason="WaitingForRoom"}', values: 2x40}
  - {series: 'swarmbid_waiting_apps{reason="CanNeverFit"}', values: 0x40}
  alert_rule_test:
  - {alertname: SwarmbidAppsWaiting, eval_time: 25m}
  - alertname: SwarmbidAppsWaiting
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: warning, reason: WaitingForRoom}
      exp_annotations: {summary: "Apps have been waiting for half an hour: WaitingForRoom."}
- interval: 1m
  input_series:
  - {series: 'swarmbid_capacity_used{capacity="full", resource="cpu"}', values: 15x40}
  - {series: 'swarmbid_capacity_quota{capacity="full", resource="cpu"}', values: 16x40}
  - {series: 'swarmbid_capacity_used{capacity="roomy", resource="cpu"}', values: 8x40}
  - {series: 'swarmbid_capacity_quota{capacity="roomy", resource="cpu"}', values: 16x40}
  - {series: 'swarmbid_capacity_used{capacity="closed", resource="cpu"}', values: 1x40}
  - {series: 'swarmbid_capacity_quota{capacity="closed", resource="cpu"}', values: 0x40}
  alert_rule_test:
  - {alertname: SwarmbidQuotaNearlyFull, eval_time: 25m}
  - alertname: SwarmbidQuotaNearlyFull
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: info, capacity: full, resource: cpu}
      exp_annotations: {summary: "Capacity full uses over 90% of its cpu quota."}
