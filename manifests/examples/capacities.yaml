# Three cloud and two edge capacities. Each has a namespace of its own, and the nodes
# labelled swarmbid.io/capacity=<that namespace>. The figures are made up.
apiVersion: v1
kind: Namespace
metadata: {name: frankfurt}
---
apiVersion: swarmbid.io/v1alpha1
kind: Capacity
metadata: {name: frankfurt, namespace: frankfurt}
spec:
  type: Cloud
  location: EU
  quota: {cpu: 64, memory: 256Gi, storage: 1Ti}
  qos: {price: 0.4, energy: 3, bandwidthMbps: 800, latencyMs: 60}
  coordinates: {latitude: 50.1, longitude: 8.7}
  links: [{capacity: berlin-edge, latencyMs: 8}]
  egressPricePerGB: 0.02
  discount: 0.2
---
apiVersion: v1
kind: Namespace
metadata: {name: virginia}
---
# Only virginia's agent reads this. The Capacity below has its list price.
apiVersion: v1
kind: ConfigMap
metadata: {name: rates, namespace: virginia}
data: {price: "0.38"}
---
apiVersion: swarmbid.io/v1alpha1
kind: Capacity
metadata: {name: virginia, namespace: virginia}
spec:
  type: Cloud
  location: US
  quota: {cpu: 128, memory: 512Gi, storage: 2Ti}
  qos: {price: 0.45, energy: 5, bandwidthMbps: 1000, latencyMs: 80}
  coordinates: {latitude: 38.9, longitude: -77.4}
  egressPricePerGB: 0.02
  discount: 0.15
  termsFrom: {configMap: rates}
---
apiVersion: v1
kind: Namespace
metadata: {name: singapore}
---
apiVersion: swarmbid.io/v1alpha1
kind: Capacity
metadata: {name: singapore, namespace: singapore}
spec:
  type: Cloud
  location: Asia
  quota: {cpu: 64, memory: 256Gi, storage: 1Ti}
  qos: {price: 0.35, energy: 7, bandwidthMbps: 600, latencyMs: 140}
  coordinates: {latitude: 1.4, longitude: 103.8}
  egressPricePerGB: 0.09
  discount: 0.1
---
apiVersion: v1
kind: Namespace
metadata: {name: berlin-edge}
---
apiVersion: swarmbid.io/v1alpha1
kind: Capacity
metadata: {name: berlin-edge, namespace: berlin-edge}
spec:
  type: Edge
  location: EU
  quota: {cpu: 8, memory: 16Gi, storage: 100Gi}
  qos: {price: 0.7, energy: 2, bandwidthMbps: 300, latencyMs: 10}
  coordinates: {latitude: 52.5, longitude: 13.4}
---
apiVersion: v1
kind: Namespace
metadata: {name: tokyo-edge}
---
apiVersion: swarmbid.io/v1alpha1
kind: Capacity
metadata: {name: tokyo-edge, namespace: tokyo-edge}
spec:
  type: Edge
  location: Asia
  quota: {cpu: 8, memory: 16Gi, storage: 100Gi}
  qos: {price: 0.6, energy: 4, bandwidthMbps: 400, latencyMs: 15}
  coordinates: {latitude: 35.7, longitude: 139.7}
