# A shop whose data stays in the EU, with a fast cache in Asia and reporting in the US.
apiVersion: swarmbid.io/v1alpha1
kind: MicroserviceApp
metadata: {name: shop, namespace: default}
spec:
  weights: {price: 2, energy: 1, bandwidth: 1, latency: 1}
  colocate: [[cart, sessions]]
  microservices:
  - name: web
    image: nginx:1.29
    ports: [80]
    replicas: 2
    resources: {cpu: 250m, memory: 128Mi}
  - name: cart
    image: nginx:1.29
    ports: [80]
    resources: {cpu: 250m, memory: 128Mi}
  - name: sessions
    image: redis:8
    ports: [6379]
    resources: {cpu: 500m, memory: 512Mi, storage: 1Gi}
    location: EU
  - name: cache
    image: nginx:1.29
    ports: [80]
    resources: {cpu: 250m, memory: 256Mi}
    location: Asia
    maxLatencyMs: 30
  - name: reports
    image: busybox:1.37
    command: [sleep, infinity]
    resources: {cpu: 500m, memory: 256Mi}
    location: US
