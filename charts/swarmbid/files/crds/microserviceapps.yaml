# Generated from operator/swarmbid/api by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: microserviceapps.swarmbid.io
spec:
  group: swarmbid.io
  scope: Namespaced
  names:
    kind: MicroserviceApp
    plural: microserviceapps
    singular: microserviceapp
    shortNames:
    - msapp
    - msapps
    listKind: MicroserviceAppList
    categories:
    - swarmbid
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Strategy
      type: string
      jsonPath: .status.strategy
    - name: Cost
      type: number
      jsonPath: .status.cost
    - name: Price/h
      type: number
      jsonPath: .status.pricePerHour
    - name: Capacities
      type: string
      jsonPath: .status.capacities
    - name: Optimal
      type: boolean
      jsonPath: .status.optimal
      priority: 1
    - name: Decided by
      type: string
      jsonPath: .status.decidedBy
      priority: 1
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Allocated")].reason
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: Microservices that are placed on capacities by auction, all of them or none.
        type: object
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
            properties:
              name:
                type: string
                maxLength: 63
          spec:
            description: The microservices of an app, and the rules for placing them.
            properties:
              microservices:
                description: All of them are placed, or none.
                items:
                  description: One part of an app. Its replicas go to one capacity, unless maxCapacities allows more.
                  properties:
                    name:
                      description: Its name, unique in the app. Its Service gets the same name.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    image:
                      maxLength: 1024
                      pattern: ^[^ ](.*[^ ])?$
                      type: string
                      description: A container image, to be run as a Deployment. Give exactly one of image, template and workloadRef.
                    command:
                      items:
                        type: string
                      type: array
                      description: 'With image: the container''s command.'
                      x-kubernetes-list-type: atomic
                    args:
                      items:
                        type: string
                      type: array
                      description: 'With image: the container''s arguments.'
                      x-kubernetes-list-type: atomic
                    env:
                      items:
                        description: An environment variable, as on a container.
                        properties:
                          name:
                            description: Its name.
                            minLength: 1
                            type: string
                          value:
                            type: string
                            description: Its value.
                          valueFrom:
                            type: object
                            description: Where its value comes from.
                            x-kubernetes-preserve-unknown-fields: true
                        required:
                        - name
                        type: object
                      type: array
                      description: 'With image: the container''s environment.'
                      x-kubernetes-list-type: atomic
                    resources:
                      maxProperties: 32
                      type: object
                      description: 'With image: what one replica needs of cpu, memory, storage (ephemeral), hugepages-SIZE and extended resources.'
                      additionalProperties:
                        maxItems: 0
                        maxLength: 40
                        maxProperties: 0
                        minimum: 0
                        not:
                          enum:
                          - true
                          - false
                          - []
                          - {}
                        pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                        x-kubernetes-preserve-unknown-fields: true
                    template:
                      description: A full pod template, to be run as a Deployment, or as a Job if restartPolicy is Never or OnFailure.
                      properties:
                        metadata:
                          type: object
                          description: The pods' labels and annotations.
                          x-kubernetes-preserve-unknown-fields: true
                        spec:
                          properties:
                            containers:
                              items:
                                properties:
                                  name:
                                    maxLength: 63
                                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                                    type: string
                                  resources:
                                    description: Requests and limits. A missing request defaults to the limit.
                                    properties:
                                      requests:
                                        type: object
                                        additionalProperties:
                                          maxItems: 0
                                          maxLength: 40
                                          maxProperties: 0
                                          minimum: 0
                                          not:
                                            enum:
                                            - true
                                            - false
                                            - []
                                            - {}
                                          pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                                          x-kubernetes-preserve-unknown-fields: true
                                      limits:
                                        type: object
                                        additionalProperties:
                                          maxItems: 0
                                          maxLength: 40
                                          maxProperties: 0
                                          minimum: 0
                                          not:
                                            enum:
                                            - true
                                            - false
                                            - []
                                            - {}
                                          pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                                          x-kubernetes-preserve-unknown-fields: true
                                    type: object
                                    x-kubernetes-preserve-unknown-fields: true
                                required:
                                - name
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                              minItems: 1
                              type: array
                              x-kubernetes-list-type: atomic
                            initContainers:
                              items:
                                properties:
                                  name:
                                    maxLength: 63
                                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                                    type: string
                                  resources:
                                    description: Requests and limits. A missing request defaults to the limit.
                                    properties:
                                      requests:
                                        type: object
                                        additionalProperties:
                                          maxItems: 0
                                          maxLength: 40
                                          maxProperties: 0
                                          minimum: 0
                                          not:
                                            enum:
                                            - true
                                            - false
                                            - []
                                            - {}
                                          pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                                          x-kubernetes-preserve-unknown-fields: true
                                      limits:
                                        type: object
                                        additionalProperties:
                                          maxItems: 0
                                          maxLength: 40
                                          maxProperties: 0
                                          minimum: 0
                                          not:
                                            enum:
                                            - true
                                            - false
                                            - []
                                            - {}
                                          pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                                          x-kubernetes-preserve-unknown-fields: true
                                    type: object
                                    x-kubernetes-preserve-unknown-fields: true
                                required:
                                - name
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                              type: array
                              x-kubernetes-list-type: atomic
                            resources:
                              description: Requests and limits. A missing request defaults to the limit.
                              properties:
                                requests:
                                  type: object
                                  additionalProperties:
                                    maxItems: 0
                                    maxLength: 40
                                    maxProperties: 0
                                    minimum: 0
                                    not:
                                      enum:
                                      - true
                                      - false
                                      - []
                                      - {}
                                    pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                                    x-kubernetes-preserve-unknown-fields: true
                                limits:
                                  type: object
                                  additionalProperties:
                                    maxItems: 0
                                    maxLength: 40
                                    maxProperties: 0
                                    minimum: 0
                                    not:
                                      enum:
                                      - true
                                      - false
                                      - []
                                      - {}
                                    pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                                    x-kubernetes-preserve-unknown-fields: true
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            overhead:
                              type: object
                              additionalProperties:
                                maxItems: 0
                                maxLength: 40
                                maxProperties: 0
                                minimum: 0
                                not:
                                  enum:
                                  - true
                                  - false
                                  - []
                                  - {}
                                pattern: ^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$
                                x-kubernetes-preserve-unknown-fields: true
                            nodeName:
                              type: string
                            nodeSelector:
                              type: object
                              additionalProperties:
                                type: string
                            affinity:
                              properties:
                                nodeAffinity:
                                  properties:
                                    requiredDuringSchedulingIgnoredDuringExecution:
                                      properties:
                                        nodeSelectorTerms:
                                          items:
                                            properties:
                                              matchExpressions:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                      x-kubernetes-list-type: atomic
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                  x-kubernetes-preserve-unknown-fields: true
                                                type: array
                                                x-kubernetes-list-type: atomic
                                              matchFields:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                      x-kubernetes-list-type: atomic
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                  x-kubernetes-preserve-unknown-fields: true
                                                type: array
                                                x-kubernetes-list-type: atomic
                                            type: object
                                            x-kubernetes-preserve-unknown-fields: true
                                          type: array
                                          x-kubernetes-list-type: atomic
                                      required:
                                      - nodeSelectorTerms
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                            tolerations:
                              items:
                                properties:
                                  key:
                                    type: string
                                  value:
                                    type: string
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                              type: array
                              x-kubernetes-list-type: atomic
                            schedulingGates:
                              items:
                                type: object
                                additionalProperties:
                                  type: string
                              type: array
                              x-kubernetes-list-type: atomic
                            restartPolicy:
                              enum:
                              - Always
                              - OnFailure
                              - Never
                              type: string
                          required:
                          - containers
                          type: object
                          x-kubernetes-validations:
                          - message: 'a template may not set nodeName: the auction chooses where its pods run'
                            rule: '!has(self.nodeName)'
                          description: The pods' spec, without nodeName. Fields that are not listed here are kept as written.
                          x-kubernetes-preserve-unknown-fields: true
                      required:
                      - spec
                      type: object
                    workloadRef:
                      description: A workload of your own. Its pod template needs the scheduling gate swarmbid.io/allocation.
                      properties:
                        kind:
                          description: Its kind.
                          enum:
                          - Deployment
                          - StatefulSet
                          - Job
                          - CronJob
                          type: string
                        name:
                          description: Its name.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                      required:
                      - kind
                      - name
                      type: object
                    ports:
                      items:
                        maximum: 65535
                        minimum: 1
                        type: integer
                      maxItems: 64
                      type: array
                      x-kubernetes-list-type: set
                      description: 'With image or template: TCP ports, for which a Service is made. It names them `port-80` and so on.'
                    replicas:
                      maximum: 10000
                      minimum: 0
                      type: integer
                      description: 'With image or template: how many pods to run; 1 if left out.'
                    minCapacities:
                      maximum: 16
                      minimum: 1
                      type: integer
                      description: Spread its replicas evenly over at least this many capacities, or one for each replica; 1 if left out.
                    maxCapacities:
                      maximum: 16
                      minimum: 1
                      type: integer
                      description: Replicas that do not fit overflow to the next cheapest capacity, up to this many capacities; minCapacities if left out.
                    location:
                      maxLength: 63
                      pattern: ^[^ ](.*[^ ])?$
                      type: string
                      description: 'Only capacities in this location, in any letter case. Left out, or Worldwide: anywhere.'
                    maxLatencyMs:
                      maximum: 1000000000
                      minimum: 0
                      type: number
                      description: Only capacities with at most this latency.
                    minBandwidthMbps:
                      maximum: 1000000000
                      minimum: 0
                      type: number
                      description: Only capacities with at least this bandwidth.
                    capacitySelector:
                      description: Only Capacities whose labels match.
                      properties:
                        matchLabels:
                          description: Labels that must have exactly these values.
                          maxProperties: 32
                          type: object
                          x-kubernetes-validations:
                          - message: each key must be a label key
                            rule: self.all(key, key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                          additionalProperties:
                            pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                            type: string
                        matchExpressions:
                          description: Further clauses.
                          items:
                            description: One clause of a label selector.
                            properties:
                              key:
                                description: The label.
                                pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                                type: string
                              operator:
                                description: How it is tested.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: The values, for In and NotIn.
                                items:
                                  pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                                  type: string
                                maxItems: 256
                                type: array
                                x-kubernetes-list-type: atomic
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-validations:
                            - message: In and NotIn need values; Exists and DoesNotExist take none
                              rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                          maxItems: 32
                          type: array
                          x-kubernetes-list-type: atomic
                      type: object
                    runningTime:
                      maxLength: 20
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration above 0, such as 90s, 30m, 1h30m or 7d
                        rule: self.matches('^(([0-9]{1,6}(?:[.][0-9]{1,3})?)([smhd]))+$') && self.matches('[1-9]')
                      description: How long it may run, such as 90s, 30m, 1h30m or 7d. Then it is stopped and its quota is released.
                    calls:
                      items:
                        description: Requests that one microservice sends to another.
                        properties:
                          to:
                            description: The microservice that it calls.
                            maxLength: 63
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                            type: string
                          maxLatencyMs:
                            maximum: 1000000000
                            minimum: 0
                            type: number
                            description: The longest round trip between their capacities. One that is unknown is too long.
                          gbPerHour:
                            maximum: 1000000000
                            minimum: 0
                            type: number
                            description: The data that they exchange. Between capacities it is charged at the dearer egress price.
                        required:
                        - to
                        type: object
                      maxItems: 127
                      type: array
                      x-kubernetes-list-map-keys:
                      - to
                      x-kubernetes-list-type: map
                      description: The microservices of this app that it calls. Round trips and egress then count in the cost.
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - messageExpression: '''%s needs exactly one of image, template and workloadRef''.format([self.name])'
                    rule: '[has(self.image), has(self.template), has(self.workloadRef)].exists_one(given, given)'
                  - message: command, args, env and resources go with image; otherwise set them on the containers
                    rule: has(self.image) || !(has(self.command) || has(self.args) || has(self.env) || has(dyn(self).resources))
                  - message: replicas and ports do not go with workloadRef; the workload and its Service stay yours
                    rule: '!has(self.workloadRef) || !(has(self.replicas) || has(self.ports))'
                  - messageExpression: '''resources: %s is not a resource; use cpu, memory, storage, hugepages-SIZE or a name with a domain, such as nvidia.com/gpu''.format([dyn(self).resources.filter(name, !name.matches(''^(cpu|memory|storage|hugepages-[0-9]+[KMG]i|[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)$''))[0]])'
                    rule: '!has(dyn(self).resources) || dyn(self).resources.all(name, name.matches(''^(cpu|memory|storage|hugepages-[0-9]+[KMG]i|[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)$''))'
                  - messageExpression: '''%s has maxCapacities below its minCapacities''.format([self.name])'
                    rule: '!has(self.maxCapacities) || self.maxCapacities >= self.?minCapacities.orValue(1)'
                  - messageExpression: '''%s makes a Job, which cannot have shares; write the Job yourself, and use workloadRef''.format([self.name])'
                    rule: '!has(self.template) || !(self.?maxCapacities.orValue(self.?minCapacities.orValue(1)) > 1) || dyn(self.template).?spec.?restartPolicy.orValue(''Always'') == ''Always'''
                maxItems: 128
                minItems: 1
                type: array
                x-kubernetes-validations:
                - messageExpression: '''two microservices are named %s''.format([self.filter(a, !(self.exists_one(b, b.name == a.name)))[0].name])'
                  rule: self.all(a, self.exists_one(b, b.name == a.name))
                - messageExpression: '''two microservices refer to %s/%s''.format([self.filter(a, !(!has(a.workloadRef) || self.exists_one(b, has(b.workloadRef) && b.workloadRef.name == a.workloadRef.name && b.workloadRef.kind == a.workloadRef.kind)))[0].workloadRef.kind, self.filter(a, !(!has(a.workloadRef) || self.exists_one(b, has(b.workloadRef) && b.workloadRef.name == a.workloadRef.name && b.workloadRef.kind == a.workloadRef.kind)))[0].workloadRef.name])'
                  rule: self.all(a, !has(a.workloadRef) || self.exists_one(b, has(b.workloadRef) && b.workloadRef.name == a.workloadRef.name && b.workloadRef.kind == a.workloadRef.kind))
                x-kubernetes-list-type: atomic
              weights:
                description: How much each quality of service counts. Only their ratios matter.
                properties:
                  price:
                    default: 1
                    description: The weight of a low price.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  energy:
                    default: 1
                    description: The weight of low energy use.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  bandwidth:
                    default: 1
                    description: The weight of high bandwidth.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  latency:
                    default: 1
                    description: The weight of low latency.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  traffic:
                    maximum: 1000000000
                    minimum: 0
                    type: number
                    description: The weight of short round trips between microservices; 1 if left out. It counts only with calls.
                type: object
                x-kubernetes-validations:
                - message: at least one weight must be above 0
                  rule: self.price > 0 || self.energy > 0 || self.bandwidth > 0 || self.latency > 0 || self.?traffic.orValue(1.0) > 0.0
              priorityClassName:
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
                description: A higher priority takes contested and freed room first, and may preempt where a capacity allows it. It is also set on the pods that swarmbid makes.
              colocate:
                description: Groups of microservices. Each group shares one capacity.
                items:
                  items:
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                  maxItems: 128
                  minItems: 2
                  type: array
                  x-kubernetes-list-type: set
                maxItems: 64
                type: array
                x-kubernetes-validations:
                - message: may hold at most 1024 names in all
                  rule: self.map(group, size(group)).sum() <= 1024
                x-kubernetes-list-type: atomic
              spread:
                description: Groups of microservices. No two of a group share a capacity.
                items:
                  items:
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                  maxItems: 128
                  minItems: 2
                  type: array
                  x-kubernetes-list-type: set
                maxItems: 64
                type: array
                x-kubernetes-validations:
                - message: may hold at most 1024 names in all
                  rule: self.map(group, size(group)).sum() <= 1024
                x-kubernetes-list-type: atomic
              maxPricePerHour:
                maximum: 1000000000
                minimum: 0
                type: number
                description: The most that the whole app may cost in an hour, after discounts.
              movePolicy:
                default: Auto
                description: Whether microservices move away from a capacity that is lost, drained or deleted.
                enum:
                - Auto
                - Never
                type: string
              rebalance:
                description: 'Move when terms or room change and another place is cheaper. Left out, or with movePolicy Never: it does not.'
                properties:
                  minSaving:
                    default: 0.1
                    description: The part of its cost that a move must save.
                    maximum: 1
                    minimum: 0
                    type: number
                  minStay:
                    default: 6h
                    description: How long it stays after it was placed or has moved.
                    maxLength: 20
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration, such as 90s, 30m, 1h30m or 7d
                      rule: self.matches('^(([0-9]{1,6}(?:[.][0-9]{1,3})?)([smhd]))+$')
                type: object
            required:
            - microservices
            type: object
            x-kubernetes-validations:
            - messageExpression: '''colocate names %s, which is not a microservice of this app''.format([[self.microservices.map(m, m.name)].map(known, self.colocate.map(g, g.filter(name, !(name in known))).filter(missing, size(missing) > 0)[0][0])[0]])'
              rule: '!has(self.colocate) || [self.microservices.map(m, m.name)].all(known, self.colocate.all(g, g.all(name, name in known)))'
            - messageExpression: '''spread names %s, which is not a microservice of this app''.format([[self.microservices.map(m, m.name)].map(known, self.spread.map(g, g.filter(name, !(name in known))).filter(missing, size(missing) > 0)[0][0])[0]])'
              rule: '!has(self.spread) || [self.microservices.map(m, m.name)].all(known, self.spread.all(g, g.all(name, name in known)))'
            - messageExpression: '''some of %s are both colocated and spread''.format([dyn(self).colocate.filter(c, !dyn(self).spread.all(s, size(s.filter(name, name in c)) < 2))[0]])'
              rule: '!has(self.colocate) || !has(self.spread) || self.colocate.map(g, size(g)).sum() * self.spread.map(g, size(g)).sum() > 65536 || dyn(self).colocate.all(c, dyn(self).spread.all(s, size(s.filter(name, name in c)) < 2))'
            - messageExpression: '''colocated microservices need different locations: %s''.format([dyn(self).colocate.filter(g, !([self.microservices.map(m, has(m.location) && m.name in g && m.location.matches(''^[ -~]*$'') && m.location.lowerAscii() != ''worldwide'', m.location.lowerAscii())].all(l, size(l) < 2 || l.min() == l.max())))[0]])'
              rule: '!has(self.colocate) || dyn(self).colocate.all(g, [self.microservices.map(m, has(m.location) && m.name in g && m.location.matches(''^[ -~]*$'') && m.location.lowerAscii() != ''worldwide'', m.location.lowerAscii())].all(l, size(l) < 2 || l.min() == l.max()))'
            - message: an app may have at most 1024 calls in all
              rule: 'self.microservices.map(m, has(m.calls) ? size(m.calls) : 0).sum() <= 1024'
            - messageExpression: '''%s calls %s, which is not a microservice of this app''.format([[self.microservices.map(m, m.name)].map(known, dyn(self).microservices.filter(m, has(m.calls)).filter(m, m.calls.exists(c, !(c.to in known)))[0].name)[0], [self.microservices.map(m, m.name)].map(known, dyn(self).microservices.filter(m, has(m.calls)).map(m, m.calls.exists(c, !(c.to in known)), m.calls.filter(c, !(c.to in known))[0].to)[0])[0]])'
              rule: 'self.microservices.map(m, has(m.calls) ? size(m.calls) : 0).sum() > 1024 || [self.microservices.map(m, m.name)].all(known, dyn(self).microservices.filter(m, has(m.calls)).all(m, m.calls.all(c, c.to in known)))'
            - messageExpression: '''%s calls itself; list only calls to other microservices''.format([dyn(self).microservices.filter(m, has(m.calls)).filter(m, m.calls.exists(c, c.to == m.name))[0].name])'
              rule: '!dyn(self).microservices.filter(m, has(m.calls)).exists(m, m.calls.exists(c, c.to == m.name))'
            - messageExpression: '''colocate names %s, whose replicas may span capacities; set its maxCapacities to 1''.format([self.microservices.filter(m, m.?maxCapacities.orValue(m.?minCapacities.orValue(1)) > 1 && dyn(self).colocate.exists(g, m.name in g))[0].name])'
              rule: '!has(self.colocate) || !self.microservices.exists(m, m.?maxCapacities.orValue(m.?minCapacities.orValue(1)) > 1 && dyn(self).colocate.exists(g, m.name in g))'
            - message: 'weights: at least one weight must be above 0, and traffic counts only in an app that has calls'
              rule: '!has(self.weights) || self.weights.price > 0 || self.weights.energy > 0 || self.weights.bandwidth > 0 || self.weights.latency > 0 || self.microservices.exists(m, has(m.calls) && size(m.calls) > 0)'
          status:
            description: The state of an app.
            properties:
              phase:
                enum:
                - Pending
                - Bidding
                - Allocated
                - Running
                - Completed
                - Failed
                type: string
                description: The app's state in one word.
              observedGeneration:
                type: integer
                description: The generation of the spec that the controller has seen.
              allocatedGeneration:
                type: integer
                description: The generation of the spec that the allocation was made for.
              priorityClassName:
                type: string
                description: 'If the spec names none, and its pods do: the lowest of their PriorityClasses, which the app takes.'
              strategy:
                type: string
                description: The strategy of the latest auction.
              cost:
                type: number
                description: 'The normalised cost of the allocation: from 0 to 1, unless egress or private terms add to it.'
              optimal:
                type: boolean
                description: Whether the latest auction's result is proven to be the cheapest.
              decidedBy:
                enum:
                - Consensus
                - Packages
                - Controller
                type: string
                description: 'What decided the latest auction: CBBA, package bids that beat it, or a baseline strategy.'
              consensusCost:
                type: number
                description: The cost of CBBA's allocation in the latest auction, discounts included, if it found one.
              pricePerHour:
                type: number
                description: The price per hour after discounts, egress included.
              listPricePerHour:
                type: number
                description: The price per hour before discounts.
              energyPerHour:
                type: number
                description: The energy per hour, in the capacities' unit.
              egressPerHour:
                type: number
                description: 'With calls: the part of the price that is paid for data between capacities.'
              worstCallMs:
                type: number
                description: 'With calls: the longest round trip of any. Left out if one is unknown.'
              calls:
                items:
                  description: One call of the spec, between the capacities of its two ends.
                  properties:
                    from:
                      description: The microservice that calls.
                      type: string
                    to:
                      description: The microservice that it calls.
                      type: string
                    roundTripMs:
                      type: number
                      description: The longest round trip between any two of their shares. Left out if one is unknown.
                    egressPerHour:
                      type: number
                      description: The price per hour of its data, if there is any.
                  required:
                  - from
                  - to
                  type: object
                type: array
                description: Each call's round trip and egress.
                x-kubernetes-list-type: atomic
              worstLatencyMs:
                type: number
                description: The highest latency among its capacities.
              leastBandwidthMbps:
                type: number
                description: The lowest bandwidth among its capacities.
              capacities:
                type: string
                description: The capacities that it runs on, for `kubectl get`.
              allocation:
                items:
                  description: Where one microservice runs, and the room recorded for it.
                  properties:
                    microservice:
                      description: The microservice's name.
                      type: string
                    capacity:
                      description: The namespace of the capacity that won it, or its largest share.
                      type: string
                    cost:
                      type: number
                      description: Its part of the app's cost.
                    replicas:
                      type: integer
                      description: How many replicas have room; 0 once it has ended.
                    shares:
                      items:
                        description: The replicas of a microservice that one capacity hosts.
                        properties:
                          capacity:
                            description: The capacity's namespace.
                            type: string
                          replicas:
                            description: How many replicas have room there.
                            type: integer
                        required:
                        - capacity
                        - replicas
                        type: object
                      type: array
                      description: 'Only if its replicas span capacities: how many are on each, the cheapest first.'
                      x-kubernetes-list-type: atomic
                    runs:
                      items:
                        description: The room of one run of a CronJob.
                        properties:
                          uid:
                            description: The UID of its Job.
                            type: string
                          capacity:
                            description: The capacity's namespace.
                            type: string
                          replicas:
                            description: How many of its pods have room there.
                            type: integer
                        required:
                        - uid
                        - capacity
                        - replicas
                        type: object
                      type: array
                      description: For a CronJob, which of its runs have that room.
                      x-kubernetes-list-type: atomic
                    movingFrom:
                      items:
                        description: The replicas of a microservice that one capacity hosts.
                        properties:
                          capacity:
                            description: The capacity's namespace.
                            type: string
                          replicas:
                            description: How many replicas have room there.
                            type: integer
                        required:
                        - capacity
                        - replicas
                        type: object
                      type: array
                      description: 'While old pods of a move still run: the shares that it had there, to which an undo returns.'
                      x-kubernetes-list-type: atomic
                    readyBeforeMove:
                      type: integer
                      description: 'With `movingFrom`: how many of its pods were Ready when the move began. Internal.'
                    returns:
                      type: boolean
                      description: Whether it has moved replicas only for a rollout's extra pods, and goes back after the rollout.
                    preempted:
                      description: Set from a preemption until it has all of its replicas again.
                      properties:
                        by:
                          description: That app, as NAMESPACE/NAME.
                          type: string
                        capacities:
                          description: Where it has lost room.
                          items:
                            type: string
                          type: array
                          x-kubernetes-list-type: atomic
                        at:
                          type: string
                          description: When it last lost room. Left out by earlier releases, which took whole shares.
                          format: date-time
                        pods:
                          items:
                            type: string
                          type: array
                          description: The UIDs of the pods that are evicted. Internal.
                          x-kubernetes-list-type: atomic
                      required:
                      - by
                      - capacities
                      type: object
                    gated:
                      type: boolean
                      description: Whether swarmbid has made its workload with the gate, because it may have shares.
                    resources:
                      type: object
                      description: The effective requests of one replica.
                      additionalProperties:
                        type: string
                      x-kubernetes-map-type: atomic
                    state:
                      enum:
                      - Active
                      - Completed
                      - Failed
                      type: string
                      description: Whether it still holds room.
                    startedAt:
                      type: string
                      description: When it was first placed; `runningTime` counts from here.
                      format: date-time
                    movedAt:
                      type: string
                      description: When it last moved. `rebalance.minStay` counts from here, or else from `startedAt`.
                      format: date-time
                    rebalanced:
                      type: boolean
                      description: Whether that move was for rebalancing.
                    workload:
                      description: The object that runs its pods.
                      properties:
                        kind:
                          description: Deployment, StatefulSet, Job or CronJob.
                          type: string
                        name:
                          description: Its name, in the app's namespace.
                          type: string
                        uid:
                          type: string
                          description: Its UID, by which its pods are recognised.
                        owned:
                          description: Whether swarmbid made it, from `image` or `template`.
                          type: boolean
                      required:
                      - kind
                      - name
                      type: object
                    nodeSelector:
                      type: object
                      description: The node labels that pin its pods to the capacity.
                      additionalProperties:
                        type: string
                      x-kubernetes-map-type: atomic
                    tolerations:
                      items:
                        description: A toleration, as on a pod.
                        properties:
                          key:
                            type: string
                            description: The taint's key.
                          operator:
                            type: string
                            description: How the value is compared.
                          value:
                            type: string
                            description: The taint's value.
                          effect:
                            type: string
                            description: The taint's effect.
                          tolerationSeconds:
                            type: integer
                            description: How long a NoExecute taint is tolerated.
                        type: object
                      type: array
                      description: The capacity's tolerations, which its pods get.
                      x-kubernetes-list-type: atomic
                    preferredNodes:
                      items:
                        type: string
                      type: array
                      description: The nodes that its pods prefer. Set only if the app's pods fit just when packed tightly.
                      x-kubernetes-list-type: atomic
                    plannedNodes:
                      items:
                        type: string
                      type: array
                      description: A node for each replica, until all have one. Set only if kube-scheduler's choice could strand a pod.
                      x-kubernetes-list-type: atomic
                    avoided:
                      items:
                        type: string
                      type: array
                      description: Capacities where its pods could not be scheduled, until their nodes change or the backoff ends.
                      x-kubernetes-list-type: atomic
                    backoff:
                      description: The pause after a move that unschedulable pods caused.
                      properties:
                        moves:
                          description: How many such moves there have been in a row.
                          type: integer
                        until:
                          description: When the avoided capacities are tried again.
                          format: date-time
                          type: string
                        nodes:
                          type: object
                          description: A digest of each avoided capacity's nodes; it is tried again when they change. Internal.
                          additionalProperties:
                            type: string
                          x-kubernetes-map-type: atomic
                      required:
                      - moves
                      - until
                      type: object
                    constraints:
                      type: string
                      description: Its pods' node constraints, as JSON. Internal.
                    quote:
                      type: string
                      description: On a capacity with private terms, its last quote for this app, as JSON. Internal.
                    shareDetails:
                      type: string
                      description: Each share's node selector, tolerations, nodes and quote, as JSON. Internal.
                    sourceDetails:
                      type: string
                      description: The same for each share of `movingFrom`. Internal.
                    admittedFrom:
                      type: string
                      description: 'If admission has changed its pods: digests of what their template asked for. Internal.'
                    rulesDigest:
                      type: string
                      description: A digest of the rules that it was placed under. Internal.
                    specDigest:
                      type: string
                      description: A digest of its part of the spec, so that an edit restarts a microservice that has ended. Internal.
                  required:
                  - microservice
                  - capacity
                  type: object
                type: array
                description: 'Where each microservice runs: one entry for each.'
                x-kubernetes-list-type: atomic
              reservation:
                description: Room that is kept for it while it waits.
                properties:
                  priority:
                    description: The app's priority. Apps of lower priority cannot take the room.
                    type: integer
                  since:
                    description: When the app began to wait.
                    format: date-time
                    type: string
                  overdue:
                    description: Whether it has waited so long that later apps of the same priority cannot take the room either.
                    type: boolean
                  gainedAt:
                    type: string
                    description: When it took effect, or room was last freed for it.
                    format: date-time
                  paused:
                    type: boolean
                    description: Whether it has gained nothing for so long that it keeps nobody out, until room is next freed.
                  pauses:
                    type: integer
                    description: How often it has paused. Each time doubles how long it then waits for more room.
                  capacities:
                    description: Where room is kept.
                    items:
                      description: What a waiting app needs of one capacity.
                      properties:
                        capacity:
                          description: The capacity's namespace.
                          type: string
                        resources:
                          type: object
                          description: What it needs of the quota.
                          additionalProperties:
                            type: string
                          x-kubernetes-map-type: atomic
                        nodes:
                          type: object
                          description: What it needs of single nodes.
                          additionalProperties:
                            type: object
                            additionalProperties:
                              type: string
                          x-kubernetes-map-type: atomic
                        free:
                          type: object
                          description: What was last seen free there, to tell when room is freed. Internal.
                          additionalProperties:
                            type: string
                          x-kubernetes-map-type: atomic
                      required:
                      - capacity
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                  victims:
                    items:
                      description: A microservice that is preempted on one capacity.
                      properties:
                        app:
                          description: Its app, as NAMESPACE/NAME.
                          type: string
                        microservice:
                          description: Its name.
                          type: string
                        capacity:
                          description: The capacity on which it loses room.
                          type: string
                        keeps:
                          type: integer
                          description: How many of its replicas stay there; none if left out.
                        at:
                          type: string
                          description: When it was chosen.
                          format: date-time
                        pods:
                          items:
                            type: string
                          type: array
                          description: The UIDs of the pods that are evicted; all if left out. Internal.
                          x-kubernetes-list-type: atomic
                        uid:
                          description: Its app's UID.
                          type: string
                        epoch:
                          description: Its app's epoch at the time. Room that it wins in a later one is not taken. Internal.
                          type: integer
                      required:
                      - app
                      - microservice
                      - capacity
                      - uid
                      - epoch
                      type: object
                    type: array
                    description: The microservices that it preempts.
                    x-kubernetes-list-type: atomic
                required:
                - priority
                - since
                - capacities
                type: object
              declined:
                items:
                  description: An agent's reason for not hosting a microservice that its published terms would allow.
                  properties:
                    capacity:
                      description: The capacity's namespace.
                      type: string
                    microservice:
                      description: The microservice's name.
                      type: string
                    reason:
                      description: The reason, with the amounts involved.
                      type: string
                    lasting:
                      description: Whether it would decline even if it served no other app.
                      type: boolean
                  required:
                  - capacity
                  - microservice
                  - reason
                  type: object
                type: array
                description: Why agents declined in the latest auction that found no room; at most 100 entries.
                x-kubernetes-list-type: atomic
              explanation:
                type: string
                description: Winners and runners-up as the auctions saw them, as JSON, for `swarmbid explain`. Internal.
              epoch:
                type: integer
                description: How many auctions have been announced for this app.
              auction:
                type: string
                description: The announcement of the open auction, as JSON. Internal.
              conditions:
                items:
                  description: One aspect of an object's state.
                  properties:
                    type:
                      description: The condition's type.
                      type: string
                    status:
                      description: Whether the condition is true.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    reason:
                      description: The cause, in CamelCase, for programs.
                      type: string
                    message:
                      description: The cause, for people.
                      type: string
                    observedGeneration:
                      type: integer
                      description: The generation of the spec that it describes.
                    lastTransitionTime:
                      type: string
                      description: When `status` last changed.
                      format: date-time
                  required:
                  - type
                  - status
                  - reason
                  type: object
                type: array
                description: '`Allocated`, `Ready` and, while a scale-up or a move waits, `ChangePending`.'
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
            type: object
