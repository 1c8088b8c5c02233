{{- $checks := list
  (list "create" "apps" "deployments" "(has(m.image) || has(m.template)) && !(m.name in variables.jobs)")
  (list "create" "batch" "jobs" "m.name in variables.jobs")
  (list "create" "" "services" "has(m.ports) && size(m.ports) > 0") -}}
{{- range (.Files.Get "files/workload-kinds.yaml" | fromYaml).workloads }}
{{- $isNamed := printf "has(m.workloadRef) && m.workloadRef.kind == '%s'" .kind }}
{{- $checks = append $checks (list "patch" .group .resource $isNamed) }}
{{- end -}}
# The controller acts on an app with its own rights, so the author must hold the same ones.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-author-rights") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
    - apiGroups: [swarmbid.io]
      apiVersions: ["*"]
      resources: [microserviceapps]
      operations: [CREATE, UPDATE]
  matchConditions:
  - name: new-spec
    expression: oldObject == null || object.spec != oldObject.spec
  variables:
  - name: jobs
    expression: >-
      object.spec.microservices
      .filter(m, has(m.template) && dyn(m.template).?spec.?restartPolicy.orValue('') in ['Never', 'OnFailure'])
      .map(m, m.name)
  validations:
  {{- range $checks }}
  - expression: >-
      !object.spec.microservices.exists(m, {{ index . 3 }})
      || authorizer.group('{{ index . 1 }}').resource('{{ index . 2 }}').namespace(request.namespace).check('{{ index . 0 }}').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to {{ index . 0 }} {{ index . 2 }} in its namespace
  {{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-author-rights") }}
spec:
  policyName: swarmbid-author-rights
  validationActions: [Deny]
