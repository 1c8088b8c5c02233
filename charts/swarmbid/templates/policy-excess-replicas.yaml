# The pods of `image` and `template` microservices have no gate, so that they heal without swarmbid.
# While such a Deployment is scaled past its allocation, the controller labels it and this policy gates
# its new pods.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-excess-replicas") }}
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  paramKind: {apiVersion: apps/v1, kind: Deployment}
  matchConstraints:
    objectSelector:
      matchExpressions: [{key: swarmbid.io/microservice, operator: Exists}]
    resourceRules:
    - apiGroups: [""]
      apiVersions: [v1]
      resources: [pods]
      operations: [CREATE]
  matchConditions:
  - name: of-that-deployment
    expression: >-
      params != null && object.metadata.?ownerReferences.orValue([]).exists(owner, owner.kind == 'ReplicaSet'
        && owner.name == string(params.metadata.name) + '-' + string(object.metadata.labels[?'pod-template-hash'].orValue('')))
  mutations:
  - patchType: ApplyConfiguration
    applyConfiguration:
      expression: >-
        Object{spec: Object.spec{schedulingGates: [Object.spec.schedulingGates{name: 'swarmbid.io/allocation'}]}}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
{{ include "swarmbid.clusterMetadata" (list . "swarmbid-excess-replicas") }}
spec:
  policyName: swarmbid-excess-replicas
  paramRef:
    selector:
      matchExpressions: [{key: swarmbid.io/gated-since, operator: Exists}]
    parameterNotFoundAction: Allow
