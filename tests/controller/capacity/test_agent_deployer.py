"""The agents' Deployments, from a pod template that was not made by the chart."""

import json
import subprocess
import sys
from pathlib import Path

from hack.cluster import objects
from hack.cluster.api import wait_for
from hack.cluster.processes import free_ports


def test_a_template_without_metadata_is_deployed(new_cluster):
    cluster = new_cluster("crds")
    cluster.add_namespace("solo")
    cluster.add_nodes(objects.fake_node("solo-1", "solo"))
    cluster.api.create(objects.capacity("solo"))
    cluster.api.create(objects.manifest("rbac.authorization.k8s.io/v1", "ClusterRole", "swarmbid-agent"))
    template = {"spec": {"containers": [{"name": "agent", "image": "swarmbid", "args": ["agent"]}]}}
    command = [Path(sys.executable).with_name("swarmbid"), "controller", "--namespace", "default"]
    command += ["--kubeconfig", cluster.kubeconfig, "--port", str(free_ports(1)[0])]

    with subprocess.Popen(command, env={"SWARMBID_AGENT_TEMPLATE": json.dumps(template)}) as controller:
        try:
            deployment = wait_for(lambda: cluster.api.find("Deployment", "swarmbid-agent", "solo"))
        finally:
            controller.kill()

    assert (
        deployment["spec"]["template"]["metadata"]["labels"] == deployment["spec"]["selector"]["matchLabels"]
    )
