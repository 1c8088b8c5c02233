# Generated from workloads/registry.py by `make generate`. Do not edit.
workloads:
- kind: Deployment
  group: apps
  resource: deployments
- kind: StatefulSet
  group: apps
  resource: statefulsets
- kind: Job
  group: batch
  resource: jobs
- kind: CronJob
  group: batch
  resource: cronjobs
podOwners:
- kind: ReplicaSet
  group: apps
  resource: replicasets
- kind: Job
  group: batch
  resource: jobs
