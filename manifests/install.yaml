# Generated from charts/swarmbid by `make generate`. Do not edit.
# Install: kubectl apply --server-side -f crds -f manifests/install.yaml
# The CRDs are not in this file, because deleting them would delete every app.
apiVersion: v1
kind: Namespace
metadata:
  name: swarmbid-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: swarmbid-controller
  namespace: "swarmbid-system"
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: swarmbid
      app.kubernetes.io/component: controller
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: swarmbid-controller
  namespace: "swarmbid-system"
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: swarmbid-agent-reader
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
rules:
- apiGroups: [swarmbid.io]
  resources: [capacities, microserviceapps]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [nodes, pods]
  verbs: [get, list, watch]
- apiGroups: [apps]
  resources: [daemonsets]
  verbs: [get, list, watch]
- apiGroups: [resource.k8s.io]
  resources: [deviceclasses, resourceslices]
  verbs: [get, list, watch]
- apiGroups: ["apps"]
  resources: [replicasets]
  verbs: [get, list, watch]
- apiGroups: ["batch"]
  resources: [jobs]
  verbs: [get, list, watch]
---
# Bound to each agent in its own namespace only. It also owns all that the controller makes for
# agents, so that they are collected on an uninstall or a change to pooled mode.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: swarmbid-agent
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
rules:
- apiGroups: [swarmbid.io]
  resources: [capacities/status]
  verbs: [update]
- apiGroups: [""]
  resources: [configmaps]
  verbs: [list, watch]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [swarmbid-agent]
  verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: swarmbid-controller
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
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
- apiGroups: ["apps"]
  resources: [deployments]
  verbs: [get, list, watch]
- apiGroups: ["apps"]
  resources: [statefulsets]
  verbs: [get, list, watch]
- apiGroups: ["batch"]
  resources: [jobs]
  verbs: [get, list, watch]
- apiGroups: ["batch"]
  resources: [cronjobs]
  verbs: [get, list, watch]
- apiGroups: ["apps"]
  resources: [replicasets]
  verbs: [get, list, watch]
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: swarmbid-admin
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
- apiGroups: [swarmbid.io]
  resources: [capacities, microserviceapps]
  verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: swarmbid-edit
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
- apiGroups: [swarmbid.io]
  resources: [microserviceapps]
  verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: swarmbid-view
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
- apiGroups: [swarmbid.io]
  resources: [capacities, microserviceapps]
  verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: swarmbid-controller
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: swarmbid-controller}
subjects:
- {kind: ServiceAccount, name: swarmbid-controller, namespace: "swarmbid-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: swarmbid-controller
  namespace: "swarmbid-system"
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
rules:
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [swarmbid-controller]
  verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: swarmbid-controller
  namespace: "swarmbid-system"
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: swarmbid-controller}
subjects:
- {kind: ServiceAccount, name: swarmbid-controller, namespace: "swarmbid-system"}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: swarmbid-controller
  namespace: "swarmbid-system"
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
    app.kubernetes.io/component: controller
spec:
  replicas: 2
  revisionHistoryLimit: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: swarmbid
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/component: controller
        app.kubernetes.io/name: swarmbid
    spec:
      serviceAccountName: swarmbid-controller
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
          - weight: 100
            podAffinityTerm:
              topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: swarmbid
                  app.kubernetes.io/component: controller
      containers:
      - name: controller
        image: "swarmbid:0.2.0"
        imagePullPolicy: IfNotPresent
        command: [swarmbid]
        args:
        - controller
        - --namespace
        - swarmbid-system
        - --agents
        - per-namespace
        - --default-strategy
        - cbba-plus
        - --auction-deadline
        - "10"
        - --unschedulable-deadline
        - "60"
        - --node-loss-grace
        - "120"
        - --moves-per-minute
        - "30"
        - --rebalance-interval
        - "30"
        - --reserve-after
        - "300"
        - --log-level
        - info
        env:
        - name: POD_NAME
          valueFrom: {fieldRef: {fieldPath: metadata.name}}
        - name: POD_IP
          valueFrom: {fieldRef: {fieldPath: status.podIP}}
        - name: SWARMBID_AGENT_TEMPLATE
          value: '{"metadata":{"labels":{"app.kubernetes.io/component":"agent","app.kubernetes.io/name":"swarmbid"}},"spec":{"containers":[{"args":["agent","--log-level","info"],"command":["swarmbid"],"env":[{"name":"POD_NAME","valueFrom":{"fieldRef":{"fieldPath":"metadata.name"}}},{"name":"POD_IP","valueFrom":{"fieldRef":{"fieldPath":"status.podIP"}}}],"image":"swarmbid:0.2.0","imagePullPolicy":"IfNotPresent","livenessProbe":{"failureThreshold":3,"httpGet":{"path":"/healthz","port":"http"},"periodSeconds":10,"timeoutSeconds":5},"name":"agent","ports":[{"containerPort":8080,"name":"http"}],"readinessProbe":{"httpGet":{"path":"/readyz","port":"http"},"periodSeconds":5,"timeoutSeconds":5},"resources":{"limits":{"memory":"512Mi"},"requests":{"cpu":"50m","memory":"128Mi"}},"securityContext":{"allowPrivilegeEscalation":false,"capabilities":{"drop":["ALL"]},"readOnlyRootFilesystem":true},"startupProbe":{"failureThreshold":90,"httpGet":{"path":"/healthz","port":"http"},"periodSeconds":2,"timeoutSeconds":5}}],"enableServiceLinks":false,"securityContext":{"runAsGroup":65532,"runAsNonRoot":true,"runAsUser":65532,"seccompProfile":{"type":"RuntimeDefault"}},"serviceAccountName":"swarmbid-agent","terminationGracePeriodSeconds":10}}'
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
        resources:
          limits:
            memory: 1Gi
          requests:
            cpu: 100m
            memory: 256Mi
        securityContext:
          allowPrivilegeEscalation: false
          capabilities:
            drop:
            - ALL
          readOnlyRootFilesystem: true
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: swarmbid-excess-replicas
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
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
  - name: of-that-workload
    expression: >-
      params != null && object.metadata.?ownerReferences.orValue([]).exists(owner,
        owner.kind == 'ReplicaSet'
        && owner.name == string(params.metadata.name) + '-' + string(object.metadata.labels[?'pod-template-hash'].orValue('')))
  mutations:
  - patchType: ApplyConfiguration
    applyConfiguration:
      expression: >-
        Object{spec: Object.spec{schedulingGates: [Object.spec.schedulingGates{name: 'swarmbid.io/allocation'}]}}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: swarmbid-suspended-jobs
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  paramKind: {apiVersion: batch/v1, kind: Job}
  matchConstraints:
    objectSelector:
      matchExpressions: [{key: swarmbid.io/microservice, operator: Exists}]
    resourceRules:
    - apiGroups: [""]
      apiVersions: [v1]
      resources: [pods]
      operations: [CREATE]
  matchConditions:
  - name: of-that-workload
    expression: >-
      params != null && object.metadata.?ownerReferences.orValue([]).exists(owner,
        owner.kind == 'Job' && owner.name == string(params.metadata.name))
  mutations:
  - patchType: ApplyConfiguration
    applyConfiguration:
      expression: >-
        Object{spec: Object.spec{schedulingGates: [Object.spec.schedulingGates{name: 'swarmbid.io/allocation'}]}}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: swarmbid-excess-replicas
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: swarmbid-excess-replicas
  paramRef:
    selector:
      matchExpressions: [{key: swarmbid.io/gated-since, operator: Exists}]
    parameterNotFoundAction: Allow
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: swarmbid-suspended-jobs
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: swarmbid-suspended-jobs
  paramRef:
    selector:
      matchExpressions: [{key: swarmbid.io/gated-since, operator: Exists}]
    parameterNotFoundAction: Allow
---
# The controller acts on an app with its own rights, so the author must hold the same ones.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: swarmbid-author-rights
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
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
  - expression: >-
      !object.spec.microservices.exists(m, (has(m.image) || has(m.template)) && !(m.name in variables.jobs))
      || authorizer.group('apps').resource('deployments').namespace(request.namespace).check('create').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to create deployments in its namespace
  - expression: >-
      !object.spec.microservices.exists(m, m.name in variables.jobs)
      || authorizer.group('batch').resource('jobs').namespace(request.namespace).check('create').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to create jobs in its namespace
  - expression: >-
      !object.spec.microservices.exists(m, has(m.ports) && size(m.ports) > 0)
      || authorizer.group('').resource('services').namespace(request.namespace).check('create').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to create services in its namespace
  - expression: >-
      !object.spec.microservices.exists(m, has(m.workloadRef) && m.workloadRef.kind == 'Deployment')
      || authorizer.group('apps').resource('deployments').namespace(request.namespace).check('patch').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to patch deployments in its namespace
  - expression: >-
      !object.spec.microservices.exists(m, has(m.workloadRef) && m.workloadRef.kind == 'StatefulSet')
      || authorizer.group('apps').resource('statefulsets').namespace(request.namespace).check('patch').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to patch statefulsets in its namespace
  - expression: >-
      !object.spec.microservices.exists(m, has(m.workloadRef) && m.workloadRef.kind == 'Job')
      || authorizer.group('batch').resource('jobs').namespace(request.namespace).check('patch').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to patch jobs in its namespace
  - expression: >-
      !object.spec.microservices.exists(m, has(m.workloadRef) && m.workloadRef.kind == 'CronJob')
      || authorizer.group('batch').resource('cronjobs').namespace(request.namespace).check('patch').allowed()
    reason: Forbidden
    message: this app needs its author to have the right to patch cronjobs in its namespace
---
# A capacity wins pods only on nodes that somebody has labelled for it. With `autoscaling` it needs none.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: swarmbid-autoscaling-rights
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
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
kind: ValidatingAdmissionPolicy
metadata:
  name: swarmbid-one-capacity
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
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
# Warns whoever deletes the controller, since nothing may be left to lift the gate.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: swarmbid-uninstall-warning
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Ignore
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: "swarmbid-system"}
    resourceRules:
    - apiGroups: [apps]
      apiVersions: [v1]
      resources: [deployments]
      resourceNames: [swarmbid-controller]
      operations: [DELETE]
  validations:
  - expression: "false"
    message: >-
      without this controller or the policy swarmbid-handover, new pods of workloadRef workloads wait at their
      scheduling gate; `swarmbid release --all` removes it
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: swarmbid-author-rights
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: swarmbid-author-rights
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: swarmbid-autoscaling-rights
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: swarmbid-autoscaling-rights
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: swarmbid-one-capacity
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: swarmbid-one-capacity
  validationActions: [Deny]
  # Every Capacity in the request's namespace.
  paramRef:
    selector: {}
    parameterNotFoundAction: Allow
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: swarmbid-uninstall-warning
  labels:
    app.kubernetes.io/name: swarmbid
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: swarmbid-uninstall-warning
  validationActions: [Warn]
