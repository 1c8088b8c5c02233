# A shop whose data stays in the EU, with a cache in Asia. The calls keep the rest near the data.
apiVersion: swarmbid.io/v1alpha1
kind: MicroserviceApp
metadata: {name: chatty-shop, namespace: default}
spec:
  weights: {price: 2}
  rebalance: {minSaving: 0.1, minStay: 6h}
  microservices:
  - name: cache
    image: nginx:1.29
    resources: {cpu: 250m, memory: 256Mi}
    location: Asia
    maxLatencyMs: 30
    calls: [{to: web, gbPerHour: 2}]
  - name: web
    image: nginx:1.29
    replicas: 2
    resources: {cpu: 250m, memory: 128Mi}
    calls: [{to: cart}, {to: db, maxLatencyMs: 20}]
  - name: cart
    image: nginx:1.29
    resources: {cpu: 250m, memory: 128Mi}
    calls: [{to: db, maxLatencyMs: 20}]
  - name: db
    image: redis:8
    resources: {cpu: 2, memory: 8Gi}
    location: EU
