{{/* Names are fixed: a cluster has one swarmbid, whatever its release is called. */}}

{{- define "swarmbid.labels" -}}
app.kubernetes.io/name: swarmbid
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* Takes the component's name. */}}
{{- define "swarmbid.selector" -}}
app.kubernetes.io/name: swarmbid
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Empty before Kubernetes 1.36, and under `helm template` without --api-versions. */}}
{{- define "swarmbid.canMutate" -}}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}true{{ end }}
{{- end }}

{{- define "swarmbid.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{/* An agent's flags, as JSON. An upgrade with --reuse-values may lack any of these values. */}}
{{- define "swarmbid.prometheusArgs" -}}
{{- $settings := .Values.prometheus | default dict }}
{{- $args := list
  "--prometheus-url" $settings.url
  "--prometheus-interval" (toJson ($settings.intervalSeconds | default 15))
  "--keep-last-value" (toJson ($settings.keepLastValueSeconds | default 300)) }}
{{- empty $settings.url | ternary list $args | toJson }}
{{- end }}

{{/* The agents' environment for a hosted Prometheus, as JSON. */}}
{{- define "swarmbid.prometheusEnv" -}}
{{- $settings := .Values.prometheus | default dict }}
{{- $env := list }}
{{- range $name, $value := dict "USERNAME" $settings.username "TENANT" $settings.tenant "CA" $settings.ca }}
{{- if $value }}
{{- $env = append $env (dict "name" (print "SWARMBID_PROMETHEUS_" $name) "value" ($value | replace "$" "$$")) }}
{{- end }}
{{- end }}
{{- with $settings.tokenSecret }}
{{- if and (eq $.Values.agents.mode "per-namespace") (not $settings.ownersMayReadToken) }}
{{- fail "prometheus.tokenSecret would be copied to every capacity's namespace, whose owner can read it. Set agents.mode=pooled, or prometheus.ownersMayReadToken=true." }}
{{- end }}
{{- $env = append $env (dict "name" "SWARMBID_PROMETHEUS_TOKEN" "valueFrom" (dict "secretKeyRef" (dict "name" . "key" "token" "optional" true))) }}
{{- end }}
{{- toJson $env }}
{{- end }}

{{/* A pod template. Takes root, component, settings (its part of the values), resources, args, and optionally env. */}}
{{- define "swarmbid.pod" -}}
{{- $values := .root.Values -}}
metadata:
  labels:
    {{- merge (include "swarmbid.selector" .component | fromYaml) .settings.podLabels | toYaml | nindent 4 }}
  {{- with .settings.podAnnotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  serviceAccountName: swarmbid-{{ .component }}
  enableServiceLinks: false
  terminationGracePeriodSeconds: 10
  securityContext: {{- toYaml $values.podSecurityContext | nindent 4 }}
  {{- with $values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- range $field := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
  {{- with get $.settings $field }}
  {{- dict $field . | toYaml | nindent 2 }}
  {{- end }}
  {{- end }}
  {{- if and (not .settings.affinity) (ne .component "agent") }}
  affinity:
    podAntiAffinity:
      preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels: {{- include "swarmbid.selector" .component | nindent 14 }}
  {{- end }}
  containers:
  - name: {{ .component }}
    image: {{ include "swarmbid.image" .root | quote }}
    imagePullPolicy: {{ $values.image.pullPolicy }}
    command: [swarmbid]
    args: {{- concat .args (list "--log-level" $values.logLevel) | toStrings | toYaml | nindent 4 }}
    env:
    - name: POD_NAME
      valueFrom: {fieldRef: {fieldPath: metadata.name}}
    - name: POD_IP
      valueFrom: {fieldRef: {fieldPath: status.podIP}}
    {{- with concat (.env | default list) .settings.env }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
    ports:
    - {name: http, containerPort: 8080}
    startupProbe:
      httpGet: {path: /healthz, port: http}
      periodSeconds: 2
      timeoutSeconds: 5
      failureThreshold: 90
    livenessProbe:
      httpGet: {path: /healthz, port: http}
      periodSeconds: 10
      timeoutSeconds: 5
      failureThreshold: 3
    readinessProbe:
      httpGet: {path: /readyz, port: http}
      periodSeconds: 5
      timeoutSeconds: 5
    resources: {{- toYaml .resources | nindent 6 }}
    securityContext: {{- toYaml $values.securityContext | nindent 6 }}
{{- end }}

{{/* A ServiceAccount, a Deployment and the right to the Lease of that name. Takes what swarmbid.pod does, and replicas. */}}
{{- define "swarmbid.process" -}}
{{- $name := printf "swarmbid-%s" .component -}}
apiVersion: v1
kind: ServiceAccount
{{ include "swarmbid.metadata" (list .root $name) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "swarmbid.metadata" (list .root $name) }}
rules:
{{ include "swarmbid.leaseRules" $name }}
---
{{ include "swarmbid.binding" (list .root "Role" $name $name) }}
---
apiVersion: apps/v1
kind: Deployment
{{ include "swarmbid.metadata" (list .root $name) }}
    app.kubernetes.io/component: {{ .component }}
spec:
  replicas: {{ .replicas }}
  revisionHistoryLimit: 3
  selector:
    matchLabels: {{- include "swarmbid.selector" .component | nindent 6 }}
  template: {{- include "swarmbid.pod" . | nindent 4 }}
{{- end }}

{{/* Metadata that ends in its labels, so that more can follow. Takes the root and a name. */}}
{{- define "swarmbid.metadata" -}}
metadata:
  name: {{ last . }}
  namespace: {{ (first .).Release.Namespace | quote }}
  labels: {{- include "swarmbid.labels" (first .) | nindent 4 }}
{{- end }}

{{- define "swarmbid.clusterMetadata" -}}
metadata:
  name: {{ last . }}
  labels: {{- include "swarmbid.labels" (first .) | nindent 4 }}
{{- end }}

{{/* Takes the root, Role or ClusterRole, that role's name and a ServiceAccount's name. */}}
{{- define "swarmbid.binding" -}}
{{- $root := index . 0 }}{{ $kind := index . 1 }}{{ $role := index . 2 -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
{{ include (eq $kind "Role" | ternary "swarmbid.metadata" "swarmbid.clusterMetadata") (list $root $role) }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $role }}}
subjects:
- {kind: ServiceAccount, name: {{ index . 3 }}, namespace: {{ $root.Release.Namespace | quote }}}
{{- end }}

{{/* Takes the Lease's name. RBAC cannot narrow `create` to a name. */}}
{{- define "swarmbid.leaseRules" -}}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ . }}]
  verbs: [get, update]
{{- end }}
