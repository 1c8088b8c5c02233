{{- $pooled := eq .Values.agents.mode "pooled" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-agent-reader") }}
rules:
- apiGroups: [swarmbid.io]
  resources: [capacities, microserviceapps]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [nodes, pods]
  verbs: [get, list, watch]
- apiGroups: [apps]
  resources: [daemonsets]
  verbs: [get, list, watch]
- apiGroups: [resource.k8s.io]
  resources: [deviceclasses, resourceslices]
  verbs: [get, list, watch]
{{- range (.Files.Get "files/workload-kinds.yaml" | fromYaml).podOwners }}
- apiGroups: [{{ .group | quote }}]
  resources: [{{ .resource }}]
  verbs: [get, list, watch]
{{- end }}
---
{{- if not $pooled }}
# Bound to each agent in its own namespace only. It also owns all that the controller makes for
# agents, so that they are collected on an uninstall or a change to pooled mode.
{{- end }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "swarmbid.clusterMetadata" (list . ($pooled | ternary "swarmbid-pool" "swarmbid-agent")) }}
rules:
- apiGroups: [swarmbid.io]
  resources: [capacities/status]
  verbs: [update]
{{- if not $pooled }}
- apiGroups: [""]
  resources: [configmaps]
  verbs: [list, watch]
{{ include "swarmbid.leaseRules" "swarmbid-agent" }}
{{- else }}
---
# The controller binds it only in the namespaces of capacities that have private terms.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-pool-terms") }}
rules:
- apiGroups: [""]
  resources: [configmaps]
  verbs: [list, watch]
---
{{ include "swarmbid.binding" (list . "ClusterRole" "swarmbid-pool" "swarmbid-pool") }}
---
{{ include "swarmbid.binding" (list . "ClusterRole" "swarmbid-agent-reader" "swarmbid-pool") }}
---
{{- $pool := .Values.agents.pool }}
{{- $args := concat (list "agent" "--pool" "--namespace" .Release.Namespace) (include "swarmbid.prometheusArgs" . | fromJsonArray) }}
{{ include "swarmbid.process" (dict "root" . "component" "pool" "settings" .Values.agents "replicas" $pool.replicas "resources" $pool.resources "args" $args "env" (include "swarmbid.prometheusEnv" . | fromJsonArray)) }}
{{- end }}
