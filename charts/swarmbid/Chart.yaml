apiVersion: v2
name: swarmbid
description: Places microservice apps on cloud and edge node pools of a Kubernetes cluster, by auction
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.31.0-0"
keywords: [scheduler, edge, cbba]
