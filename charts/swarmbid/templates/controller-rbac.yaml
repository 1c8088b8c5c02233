{{- $runsAgents := eq .Values.agents.mode "per-namespace" }}
{{- $secrets := list }}
{{- if $runsAgents }}
{{- range .Values.imagePullSecrets }}{{ $secrets = append $secrets .name }}{{ end }}
{{- with (.Values.prometheus | default dict).tokenSecret }}{{ $secrets = append $secrets . }}{{ end }}
{{- end -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-controller") }}
rules:
# What it reads.
- apiGroups: [swarmbid.io]
  resources: [capacities, microserviceapps]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [nodes, pods, services, limitranges, resourcequotas, persistentvolumeclaims, persistentvolumes]
  verbs: [get, list, watch]
- apiGroups: [apps]
  resources: [daemonsets]
  verbs: [get, list, watch]
{{- $kinds := .Files.Get "files/workload-kinds.yaml" | fromYaml }}
{{- range concat $kinds.workloads $kinds.podOwners | uniq }}
- apiGroups: [{{ .group | quote }}]
  resources: [{{ .resource }}]
  verbs: [get, list, watch]
{{- end }}
- apiGroups: [resource.k8s.io]
  resources: [deviceclasses, resourceslices]
  verbs: [get, list, watch]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [get, list, watch]
- apiGroups: [storage.k8s.io]
  resources: [storageclasses]
  verbs: [get, list, watch]
- apiGroups: [scheduling.k8s.io]
  resources: [priorityclasses]
  verbs: [get, list, watch]
- apiGroups: [node.k8s.io]
  resources: [runtimeclasses]
  verbs: [get, list, watch]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [get, list, watch]
# Announcing auctions and recording their results.
- apiGroups: [swarmbid.io]
  resources: [capacities/status, microserviceapps/status]
  verbs: [update]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
# The workloads of `image` and `template` microservices.
- apiGroups: [apps]
  resources: [deployments]
  verbs: [create, update, patch, delete]
- apiGroups: [apps]
  resources: [replicasets]
  verbs: [patch]
- apiGroups: [batch]
  resources: [jobs]
  verbs: [create, update, patch, delete]
- apiGroups: [""]
  resources: [services]
  verbs: [create, update, patch, delete]
# Releasing and moving pods. `create` is only for dry runs, which show a pod as admission leaves it.
- apiGroups: [""]
  resources: [pods]
  verbs: [create, patch, delete]
- apiGroups: [""]
  resources: [pods/eviction]
  verbs: [create]
- apiGroups: [""]
  resources: [pods/status]
  verbs: [patch]
# Knowing whether a policy gates excess replicas.
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingadmissionpolicybindings]
  resourceNames: [swarmbid-excess-replicas]
  verbs: [get]
# Taking over from the policy that an uninstall left.
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingadmissionpolicybindings]
  resourceNames: [swarmbid-handover]
  verbs: [delete]
{{- if $runsAgents }}
# Running an agent in each capacity's namespace.
- apiGroups: [rbac.authorization.k8s.io]
  resources: [clusterroles]
  resourceNames: [swarmbid-agent, swarmbid-agent-reader]
  verbs: [get, bind]
- apiGroups: [""]
  resources: [serviceaccounts]
  verbs: [create]
- apiGroups: [""]
  resources: [serviceaccounts]
  resourceNames: [swarmbid-agent]
  verbs: [get, delete]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [swarmbid-agent]
  verbs: [delete]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [rolebindings]
  verbs: [create]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [rolebindings]
  resourceNames: [swarmbid-agent]
  verbs: [get, delete]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [clusterrolebindings]
  verbs: [create, list, watch, delete]
{{- else }}
# Letting the pool read private terms.
- apiGroups: [rbac.authorization.k8s.io]
  resources: [clusterroles]
  resourceNames: [swarmbid-pool-terms]
  verbs: [get, bind]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [rolebindings]
  verbs: [create]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [rolebindings]
  resourceNames: [swarmbid-pool-terms]
  verbs: [list, watch, delete]
{{- end }}
{{- with $secrets }}
# Copying the pull secrets and Prometheus's token to the agents.
- apiGroups: [""]
  resources: [secrets]
  verbs: [create]
- apiGroups: [""]
  resources: [secrets]
  resourceNames: {{ toJson . }}
  verbs: [get, update, delete]
{{- end }}
---
{{ include "swarmbid.binding" (list . "ClusterRole" "swarmbid-controller" "swarmbid-controller") }}
