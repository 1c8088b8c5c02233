# A capacity wins pods only on nodes that somebody has labelled for it. With `autoscaling` it needs none.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-autoscaling-rights") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
    - apiGroups: [swarmbid.io]
      apiVersions: ["*"]
      resources: [capacities]
      operations: [CREATE, UPDATE]
  matchConditions:
  - name: new-autoscaling
    expression: >-
      has(object.spec.autoscaling)
      && (oldObject == null || !has(oldObject.spec.autoscaling) || object.spec.autoscaling != oldObject.spec.autoscaling)
  validations:
  - expression: >-
      ['patch', 'update'].exists(verb, authorizer.group('').resource('nodes').check(verb).allowed())
    reason: Forbidden
    message: only someone who may label nodes may set or change autoscaling
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-autoscaling-rights") }}
spec:
  policyName: swarmbid-autoscaling-rights
  validationActions: [Deny]
