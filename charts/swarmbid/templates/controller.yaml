{{- $settings := .Values.controller }}
{{- $args := list "controller"
  "--namespace" .Release.Namespace
  "--agents" .Values.agents.mode
  "--default-strategy" .Values.defaultStrategy
  "--auction-deadline" (toJson $settings.auctionDeadlineSeconds)
  "--unschedulable-deadline" (toJson $settings.unschedulableDeadlineSeconds)
  "--node-loss-grace" (toJson $settings.nodeLossGraceSeconds)
  "--moves-per-minute" (toJson $settings.movesPerMinute)
  "--rebalance-interval" (toJson ($settings.rebalanceIntervalSeconds | default 30))
  "--reserve-after" (toJson ($settings.reserveAfterSeconds | default 300)) }}
{{- $env := list }}
{{- if eq .Values.agents.mode "per-namespace" }}
{{- $agent := dict "root" . "component" "agent" "settings" .Values.agents "resources" .Values.agents.resources "args" (concat (list "agent") (include "swarmbid.prometheusArgs" . | fromJsonArray)) "env" (include "swarmbid.prometheusEnv" . | fromJsonArray) }}
{{- /* Doubled, or the kubelet would expand the agents' $(VARIABLES) in the controller's environment. */}}
{{- $template := include "swarmbid.pod" $agent | fromYaml | toJson | replace "$" "$$" }}
{{- $env = list (dict "name" "SWARMBID_AGENT_TEMPLATE" "value" $template) }}
{{- else }}
{{- $args = concat $args (list "--pool-service-account" "swarmbid-pool") }}
{{- end }}
{{- include "swarmbid.process" (dict "root" . "component" "controller" "settings" $settings "replicas" $settings.replicas "resources" $settings.resources "args" $args "env" $env) }}
{{- if and $settings.disruptionBudget (gt (int $settings.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "swarmbid.metadata" (list . "swarmbid-controller") }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "swarmbid.selector" "controller" | nindent 6 }}
{{- end }}
