# Simulated nodes for the capacities in manifests/examples. Only the local cluster has a use for them.
apiVersion: v1
kind: Node
metadata:
  name: frankfurt-1
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: frankfurt, kubernetes.io/hostname: frankfurt-1, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "32", memory: 128Gi, ephemeral-storage: 1Ti, pods: "110"}
  allocatable: *room
---
apiVersion: v1
kind: Node
metadata:
  name: frankfurt-2
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: frankfurt, kubernetes.io/hostname: frankfurt-2, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "32", memory: 128Gi, ephemeral-storage: 1Ti, pods: "110"}
  allocatable: *room
---
apiVersion: v1
kind: Node
metadata:
  name: virginia-1
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: virginia, kubernetes.io/hostname: virginia-1, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "64", memory: 256Gi, ephemeral-storage: 1Ti, pods: "110"}
  allocatable: *room
---
apiVersion: v1
kind: Node
metadata:
  name: virginia-2
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: virginia, kubernetes.io/hostname: virginia-2, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "64", memory: 256Gi, ephemeral-storage: 1Ti, pods: "110"}
  allocatable: *room
---
apiVersion: v1
kind: Node
metadata:
  name: singapore-1
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: singapore, kubernetes.io/hostname: singapore-1, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "32", memory: 128Gi, ephemeral-storage: 1Ti, pods: "110"}
  allocatable: *room
---
apiVersion: v1
kind: Node
metadata:
  name: singapore-2
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: singapore, kubernetes.io/hostname: singapore-2, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "32", memory: 128Gi, ephemeral-storage: 1Ti, pods: "110"}
  allocatable: *room
---
apiVersion: v1
kind: Node
metadata:
  name: berlin-edge-1
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: berlin-edge, kubernetes.io/hostname: berlin-edge-1, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "8", memory: 16Gi, ephemeral-storage: 100Gi, pods: "110"}
  allocatable: *room
---
apiVersion: v1
kind: Node
metadata:
  name: tokyo-edge-1
  annotations: {kwok.x-k8s.io/node: fake}
  labels: {swarmbid.io/capacity: tokyo-edge, kubernetes.io/hostname: tokyo-edge-1, kubernetes.io/os: linux}
status:
  capacity: &room {cpu: "8", memory: 16Gi, ephemeral-storage: 100Gi, pods: "110"}
  allocatable: *room
