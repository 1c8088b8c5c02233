apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-one-capacity") }}
spec:
  # Admission may learn of a new CRD 30 s late. `Fail` would refuse every Capacity until then.
  failurePolicy: Ignore
  paramKind: {apiVersion: swarmbid.io/v1alpha1, kind: Capacity}
  matchConstraints:
    resourceRules:
    - apiGroups: [swarmbid.io]
      apiVersions: ["*"]
      resources: [capacities]
      operations: [CREATE]
  validations:
  - expression: params.metadata.name == object.metadata.name
    messageExpression: >-
      'a namespace holds one Capacity, and ' + request.namespace + ' already has ' + string(params.metadata.name)
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-one-capacity") }}
spec:
  policyName: swarmbid-one-capacity
  validationActions: [Deny]
  # Every Capacity in the request's namespace.
  paramRef:
    selector: {}
    parameterNotFoundAction: Allow
