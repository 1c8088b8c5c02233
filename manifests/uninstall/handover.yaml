# Generated from charts/swarmbid by `make generate`. Do not edit.
---
# Left behind by an uninstall. It does for new pods of `workloadRef` workloads what the controller did:
# it pins them to their recorded capacity and lifts their gate. A controller that starts deletes the binding.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: swarmbid-handover
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  paramKind: {apiVersion: swarmbid.io/v1alpha1, kind: MicroserviceApp}
  matchConstraints:
    resourceRules:
    - apiGroups: [""]
      apiVersions: [v1]
      resources: [pods]
      operations: [CREATE]
  matchConditions:
  - name: gated
    expression: object.spec.?schedulingGates.orValue([]).exists(gate, gate.name == 'swarmbid.io/allocation')
  # `helm template` prints hooks too, so this policy may be applied beside a running controller.
  - name: uninstalled
    expression: >-
      !authorizer.serviceAccount('swarmbid-system', 'swarmbid-controller')
      .group('swarmbid.io').resource('microserviceapps').subresource('status').check('update').allowed()
  variables:
  - name: owners
    expression: object.metadata.?ownerReferences.orValue([]).filter(owner, owner.?controller.orValue(false))
  - name: hash
    expression: object.metadata.?labels[?'pod-template-hash'].orValue('')
  # A policy cannot look a ReplicaSet or a Job up, so a Deployment's and a CronJob's pods are known by their owner's name.
  - name: entries
    expression: >-
      params.?status.?allocation.orValue([]).filter(entry,
        has(entry.workload) && has(entry.nodeSelector) && entry.?state.orValue('Active') == 'Active'
        && variables.owners.exists(owner, entry.workload.kind == 'Deployment'
          ? owner.kind == 'ReplicaSet' && owner.name == string(entry.workload.name) + '-' + string(variables.hash)
          : entry.workload.kind == 'CronJob'
          ? owner.kind == 'Job' && owner.name.matches('-[0-9]+$')
            && owner.name.substring(0, owner.name.lastIndexOf('-')) == string(entry.workload.name)
          : owner.uid == entry.workload.?uid.orValue('')))
  - name: entry
    expression: variables.entries[0]
  mutations:
  - patchType: JSONPatch
    jsonPatch:
      expression: >-
        size(variables.entries) == 0 ? [] :
        (has(object.spec.nodeSelector) ? [] : [JSONPatch{op: 'add', path: '/spec/nodeSelector', value: {}}])
        + (has(object.spec.tolerations) ? [] : [JSONPatch{op: 'add', path: '/spec/tolerations', value: []}])
        + variables.entry.nodeSelector.map(key, JSONPatch{
            op: 'add', path: '/spec/nodeSelector/' + jsonpatch.escapeKey(key), value: variables.entry.nodeSelector[key]})
        + variables.entry.?tolerations.orValue([]).map(toleration, JSONPatch{
            op: 'add', path: '/spec/tolerations/-', value: toleration})
        + [
          JSONPatch{op: 'add', path: '/metadata/labels/swarmbid.io~1app', value: params.metadata.name},
          JSONPatch{op: 'add', path: '/metadata/labels/swarmbid.io~1microservice', value: variables.entry.microservice},
          JSONPatch{op: 'add', path: '/metadata/labels/swarmbid.io~1capacity', value: variables.entry.capacity},
          JSONPatch{op: 'remove', path: '/spec/schedulingGates/'
            + string(object.spec.schedulingGates.map(gate, string(gate.name)).indexOf('swarmbid.io/allocation'))}
        ]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: swarmbid-handover
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: swarmbid-handover
  # Every app in the pod's namespace.
  paramRef:
    selector: {}
    parameterNotFoundAction: Allow
