# Generated from operator/swarmbid/api by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: capacities.swarmbid.io
spec:
  group: swarmbid.io
  scope: Namespaced
  names:
    kind: Capacity
    plural: capacities
    singular: capacity
    shortNames:
    - cap
    - caps
    listKind: CapacityList
    categories:
    - swarmbid
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Type
      type: string
      jsonPath: .spec.type
    - name: Location
      type: string
      jsonPath: .spec.location
    - name: Price
      type: number
      jsonPath: .spec.qos.price
    - name: Used
      type: string
      jsonPath: .status.usage
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
      priority: 1
    - name: Nodes
      type: integer
      jsonPath: .status.nodes
      priority: 1
    - name: Apps
      type: integer
      jsonPath: .status.apps
      priority: 1
    - name: Discount
      type: number
      jsonPath: .spec.discount
      priority: 1
    - name: Terms
      type: string
      jsonPath: .status.conditions[?(@.type=="PrivateTerms")].reason
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: A provider's pool of cloud or edge nodes. There is one in a namespace, which is its identity.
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
          spec:
            description: The terms on which a pool of nodes is offered.
            properties:
              type:
                description: Cloud serves many apps; Edge serves one app at a time.
                enum:
                - Cloud
                - Edge
                type: string
              location:
                description: Where it is. Free text, compared without regard to case.
                maxLength: 63
                pattern: ^[^ ](.*[^ ])?$
                type: string
              quota:
                description: 'The most that apps may take: cpu, memory, storage, hugepages-SIZE and extended resources. One that is left out is bounded by the nodes alone. Lowering a quota evicts nothing.'
                maxProperties: 32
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
              qos:
                description: 'The four qualities that it is judged by. With termsFrom, price and energy are list terms: they set the cost''s scales, and are the fallback.'
                properties:
                  price:
                    description: The price of one unit for one hour. A unit is one CPU or one GiB of memory.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  energy:
                    description: The energy of one unit for one hour, in any measure that all capacities share.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  bandwidthMbps:
                    description: Its bandwidth, in Mbit/s.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                  latencyMs:
                    description: Its latency, in milliseconds.
                    maximum: 1000000000
                    minimum: 0
                    type: number
                required:
                - price
                - energy
                - bandwidthMbps
                - latencyMs
                type: object
              discount:
                default: 0
                description: The part of the price that is waived when it hosts two or more microservices of one app.
                maximum: 1
                minimum: 0
                type: number
              termsFrom:
                description: 'Makes its price, energy, discount and room private: no announcement carries them, and its agent bids in every auction whose rules it meets.'
                properties:
                  configMap:
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                    description: A ConfigMap in this namespace with any of the keys price, energy and discount. The list terms stand in for a key that it lacks, and for all three if it is missing or malformed.
                  prometheus:
                    description: Live price and energy. A query takes the place of the ConfigMap's key.
                    properties:
                      price:
                        maxLength: 4096
                        minLength: 1
                        type: string
                        description: The query for the price of one unit for one hour.
                      energy:
                        maxLength: 4096
                        minLength: 1
                        type: string
                        description: The query for the energy, or the carbon, of one unit for one hour.
                    type: object
                    x-kubernetes-validations:
                    - message: needs a query for price or for energy
                      rule: has(self.price) || has(self.energy)
                type: object
                x-kubernetes-validations:
                - message: needs configMap or prometheus
                  rule: has(self.configMap) || has(self.prometheus)
              links:
                items:
                  description: The round trip to another capacity, or to every other one in a location.
                  properties:
                    capacity:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                      description: The other capacity's namespace. Such an entry beats one by location.
                    location:
                      maxLength: 63
                      pattern: ^[^ ](.*[^ ])?$
                      type: string
                      description: The other capacities' location, in any letter case.
                    latencyMs:
                      description: The round trip, in milliseconds.
                      maximum: 1000000000
                      minimum: 0
                      type: number
                  required:
                  - latencyMs
                  type: object
                  x-kubernetes-validations:
                  - message: a link needs exactly one of capacity and location
                    rule: has(self.capacity) != has(self.location)
                maxItems: 256
                type: array
                description: Round trips to other capacities. If both ends give one, the longer counts.
                x-kubernetes-list-type: atomic
              coordinates:
                description: Without a link, the round trip is 2 ms plus 1 ms for each 60 km between two capacities.
                properties:
                  latitude:
                    description: In degrees north.
                    maximum: 90
                    minimum: -90
                    type: number
                  longitude:
                    description: In degrees east.
                    maximum: 180
                    minimum: -180
                    type: number
                required:
                - latitude
                - longitude
                type: object
              egressPricePerGB:
                maximum: 1000000000
                minimum: 0
                type: number
                description: The price of one GB of an app's calls to or from another capacity; 0 if left out.
              nodeSelector:
                description: Narrows its nodes, which are those labelled swarmbid.io/capacity=NAMESPACE.
                maxProperties: 32
                type: object
                x-kubernetes-validations:
                - message: each key must be a label key
                  rule: self.all(key, key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                additionalProperties:
                  pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                  type: string
              tolerations:
                description: Added to the pods that are placed here.
                items:
                  description: A toleration, as on a pod.
                  properties:
                    key:
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                      type: string
                      description: The taint's key. Leave it out to match every taint.
                    operator:
                      enum:
                      - Equal
                      - Exists
                      type: string
                      description: How the value is compared; Equal if left out.
                    value:
                      pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                      type: string
                      description: The taint's value.
                    effect:
                      enum:
                      - NoSchedule
                      - PreferNoSchedule
                      - NoExecute
                      type: string
                      description: The taint's effect. Leave it out to match all three.
                    tolerationSeconds:
                      maximum: 1000000000
                      minimum: 0
                      type: integer
                      description: How long a NoExecute taint is tolerated.
                  type: object
                  x-kubernetes-validations:
                  - message: a toleration with the operator Exists takes no value
                    rule: self.?operator.orValue('') != 'Exists' || self.?value.orValue('') == ''
                  - message: a toleration without a key needs the operator Exists
                    rule: has(self.key) || self.?operator.orValue('') == 'Exists'
                  - message: tolerationSeconds needs the effect NoExecute
                    rule: '!has(self.tolerationSeconds) || self.?effect.orValue('''') == ''NoExecute'''
                maxItems: 32
                type: array
                x-kubernetes-list-type: atomic
              autoscaling:
                description: Also bid for nodes that do not exist yet. Only someone who may label nodes may set or change it.
                properties:
                  maxNodes:
                    maximum: 100000
                    minimum: 0
                    type: integer
                    description: 'The most nodes that it will have, the present ones included. Left out: the quota is the limit.'
                  node:
                    description: 'What a new node will be like. Left out: like the present nodes, or the last ones.'
                    properties:
                      allocatable:
                        maxProperties: 32
                        type: object
                        description: As in a node's status. The requests of the DaemonSets that will run there are taken off.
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
                      labels:
                        maxProperties: 32
                        type: object
                        x-kubernetes-validations:
                        - message: each key must be a label key
                          rule: self.all(key, key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                        description: Its labels, besides the capacity's own.
                        additionalProperties:
                          pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                          type: string
                      taints:
                        items:
                          description: A taint, as on a node.
                          properties:
                            key:
                              description: Its key.
                              pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                              type: string
                            value:
                              pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                              type: string
                              description: Its value.
                            effect:
                              description: Its effect.
                              enum:
                              - NoSchedule
                              - PreferNoSchedule
                              - NoExecute
                              type: string
                          required:
                          - key
                          - effect
                          type: object
                        maxItems: 32
                        type: array
                        description: Its taints.
                        x-kubernetes-list-type: atomic
                    type: object
                  deadlineSeconds:
                    default: 600
                    description: How long a pod waits for a new node before it is auctioned elsewhere.
                    maximum: 86400
                    minimum: 1
                    type: integer
                type: object
              preemption:
                enum:
                - Never
                - LowerPriority
                type: string
                description: Whether an app that fits nowhere may evict microservices of lower priority here; Never if left out.
              drain:
                default: false
                description: Take no new microservices, and move those that are here to other capacities.
                type: boolean
            required:
            - type
            - location
            - qos
            type: object
            x-kubernetes-validations:
            - messageExpression: '''quota: %s is not a resource; use cpu, memory, storage, hugepages-SIZE or a name with a domain, such as nvidia.com/gpu''.format([dyn(self).quota.filter(name, !name.matches(''^(cpu|memory|storage|hugepages-[0-9]+[KMG]i|[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)$''))[0]])'
              rule: '!has(dyn(self).quota) || dyn(self).quota.all(name, name.matches(''^(cpu|memory|storage|hugepages-[0-9]+[KMG]i|[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)$''))'
            - message: 'nodeSelector may not set swarmbid.io/capacity: it is always the Capacity''s namespace'
              rule: '!has(self.nodeSelector) || !(''swarmbid.io/capacity'' in self.nodeSelector)'
            - messageExpression: '''links: lists %s twice''.format([[dyn(self).links.map(link, has(link.capacity), link.capacity)].map(named, named.filter(each, !(named.indexOf(each) == named.lastIndexOf(each)))[0])[0]])'
              rule: '!has(self.links) || [dyn(self).links.map(link, has(link.capacity), link.capacity)].all(named, named.all(each, named.indexOf(each) == named.lastIndexOf(each)))'
            - messageExpression: '''links: lists %s twice''.format([[dyn(self).links.map(link, has(link.location), link.location)].map(named, named.filter(each, !(named.indexOf(each) == named.lastIndexOf(each)))[0])[0]])'
              rule: '!has(self.links) || [dyn(self).links.map(link, has(link.location), link.location)].all(named, named.all(each, named.indexOf(each) == named.lastIndexOf(each)))'
          status:
            description: What a capacity's agent publishes.
            properties:
              observedGeneration:
                type: integer
                description: The generation of the spec that the agent has seen.
              used:
                type: object
                description: What the recorded allocations and their remaining pods use.
                additionalProperties:
                  type: string
                x-kubernetes-map-type: atomic
              free:
                type: object
                description: What is left, by the quota and on the usable nodes.
                additionalProperties:
                  type: string
                x-kubernetes-map-type: atomic
              size:
                type: object
                description: What would be left if its nodes were empty and all usable.
                additionalProperties:
                  type: string
                x-kubernetes-map-type: atomic
              usage:
                type: string
                description: CPU and memory in use against the quota, for `kubectl get`.
              nodes:
                type: integer
                description: How many of its nodes are Ready and not cordoned.
              apps:
                type: integer
                description: How many apps it serves.
              tenants:
                items:
                  type: string
                type: array
                description: For an Edge capacity, the UID of the app that it serves.
                x-kubernetes-list-type: atomic
              nodeTemplates:
                type: string
                description: With autoscaling, what its present or last nodes are like, as JSON. Internal.
              roomDigest:
                type: string
                description: Changes with the room on any one node and with private terms, so that waiting apps are tried again.
              termsDigest:
                type: string
                description: Changes with private terms, and reveals none of them, so that apps are rebalanced. Internal.
              auctions:
                maxLength: 524288
                type: string
                description: This agent's messages and holds in the open auctions, as JSON. Internal.
              protocolVersion:
                type: integer
                description: The newest version of the auction protocol that the agent speaks; 1 if left out. Internal.
              writer:
                type: string
                description: An ID of the last write, by which an agent detects a second copy of itself. Internal.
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
                description: '`Ready`: the agent is up and has a usable node. With `termsFrom`, `PrivateTerms`: it has read them.'
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
            type: object
