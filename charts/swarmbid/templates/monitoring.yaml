{{- $monitoring := .Values.monitoring }}
{{- $labels := "" }}
{{- with $monitoring.labels }}{{ $labels = toYaml . | nindent 4 }}{{ end }}
{{- if $monitoring.serviceMonitor.enabled }}
---
apiVersion: v1
kind: Service
{{ include "swarmbid.metadata" (list . "swarmbid-metrics") }}
spec:
  clusterIP: None
  # The controller's replicas and the pool. Unready pods are included, because their metrics show why.
  selector: {app.kubernetes.io/name: swarmbid}
  publishNotReadyAddresses: true
  ports:
  - {name: http, port: 8080, targetPort: http}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "swarmbid.metadata" (list . "swarmbid") }}{{ $labels }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: swarmbid}
  endpoints:
  - {port: http, interval: {{ $monitoring.serviceMonitor.interval }}}
{{- if eq .Values.agents.mode "per-namespace" }}
---
# Agents live in the capacities' namespaces, where no Service selects them.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "swarmbid.metadata" (list . "swarmbid-agents") }}{{ $labels }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {{- include "swarmbid.selector" "agent" | nindent 6 }}
  podMetricsEndpoints:
  - {port: http, interval: {{ $monitoring.serviceMonitor.interval }}}
{{- end }}
{{- end }}
{{- if $monitoring.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "swarmbid.metadata" (list . "swarmbid") }}{{ $labels }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "swarmbid.metadata" (list . "swarmbid-dashboard") }}
    {{- with $monitoring.dashboard.labels }}{{ toYaml . | nindent 4 }}{{ end }}
data:
  swarmbid.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
