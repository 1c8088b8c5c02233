apiVersion: v2
name: swarmbid
description: Places microservice apps on cloud and edge node pools of a Kubernetes cluster, by auction
type: application
version: 0.1.0
appVersion: 0.1.0
# The handover on uninstall is a MutatingAdmissionPolicy, in admissionregistration.k8s.io/v1.
kubeVersion: ">=1.36.0-0"
keywords: [scheduler, edge, cbba]
