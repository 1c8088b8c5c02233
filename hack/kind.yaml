# One worker for each capacity in manifests/examples.
apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
nodes:
- role: control-plane
- role: worker
  labels: {swarmbid.io/capacity: frankfurt, pool: cloud}
- role: worker
  labels: {swarmbid.io/capacity: virginia, pool: cloud}
- role: worker
  labels: {swarmbid.io/capacity: singapore, pool: cloud}
- role: worker
  labels: {swarmbid.io/capacity: berlin-edge, pool: edge}
- role: worker
  labels: {swarmbid.io/capacity: tokyo-edge, pool: edge}
