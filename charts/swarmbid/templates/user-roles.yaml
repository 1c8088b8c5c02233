{{- /* None of these may write a status: that is where bids and allocations are. */}}
{{- $write := list "create" "update" "patch" "delete" "deletecollection" }}
{{- $roles := dict
  "view" (dict "resources" (list "capacities" "microserviceapps") "verbs" (list "get" "list" "watch"))
  "edit" (dict "resources" (list "microserviceapps") "verbs" (concat (list "get" "list" "watch") $write))
  "admin" (dict "resources" (list "capacities" "microserviceapps") "verbs" (concat (list "get" "list" "watch") $write)) }}
{{- range $role, $rule := $roles }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "swarmbid.clusterMetadata" (list $ (printf "swarmbid-%s" $role)) }}
    {{- if $.Values.rbac.aggregateToUserRoles }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
    {{- end }}
rules:
- apiGroups: [swarmbid.io]
  resources: [{{ join ", " $rule.resources }}]
  verbs: [{{ join ", " $rule.verbs }}]
{{- end }}
