"""What the new nodes of a pool that grows are taken to be like."""

import json

from hack.cluster.objects import fake_node
from swarmbid.scheduling.growth import node_templates
from swarmbid.scheduling.node import Node


def test_a_new_node_has_only_the_taints_that_last():
    passing = (
        "ToBeDeletedByClusterAutoscaler",
        "DeletionCandidateOfClusterAutoscaler",
        "karpenter.sh/disrupted",
        "node.cloudprovider.kubernetes.io/uninitialized",
        "node.kubernetes.io/disk-pressure",
        "cloud.google.com/impending-node-termination",
        "aws-node-termination-handler/spot-itn",
        "readiness.k8s.io/NetworkReady",
        "node.cilium.io/agent-not-ready",
        "ebs.csi.aws.com/agent-not-ready",
    )
    node = fake_node("one", "pool")
    node["spec"]["taints"] = [{"key": key, "effect": "NoSchedule"} for key in (*passing, "dedicated")]
    (template,) = json.loads(node_templates([Node.from_json(node)]))
    assert [taint["key"] for taint in template["taints"]] == ["dedicated"]
