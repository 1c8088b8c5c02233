"""A short `make twin`, and the proof that it notices harm and shortens a sequence."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.release import NAMESPACE
from hack.twin.operations import HARD, OUTAGE_EVERY, Operation, sequence
from hack.twin.run import VALUES, Failure, Runner, shortest


@pytest.fixture(scope="module")
def twin_cluster(new_module_cluster):
    return new_module_cluster("pooled", VALUES)


def test_everyday_operations_go_as_well_as_on_plain_kubernetes(twin_cluster):
    assert Runner(twin_cluster).run([sequence(seed, OUTAGE_EVERY) for seed in range(4)]) == [None] * 4


def test_the_hard_mode_breaks_no_rule(twin_cluster):
    sequences = [sequence(seed, OUTAGE_EVERY, HARD) for seed in (0, 2)]
    assert Runner(twin_cluster, HARD, prefix="hard").run(sequences) == [None] * 2


def test_it_notices_pods_that_are_never_ungated(twin_cluster):
    api = twin_cluster.api
    api.patch("Deployment", "swarmbid-controller", NAMESPACE, {"spec": {"replicas": 0}})
    wait_for(lambda: not api.list("Pod", NAMESPACE, labels="app.kubernetes.io/component=controller"))
    (failure,) = Runner(twin_cluster, patience=4, prefix="unserved").run([[]])
    assert "ready: web has 0 Ready pods, and its plain twin has 2" in failure.faults


def test_a_failure_is_shortened_to_the_operations_that_cause_it():
    causes = [Operation.parse("scale:web:0"), Operation.parse("restore@outage")]
    harmless = [Operation("restart", "db")] * 20

    def run(sequences):
        return [Failure(each, ["ready: no"]) if set(causes) <= set(each) else None for each in sequences]

    failure = Failure([*harmless, causes[0], *harmless, causes[1]], ["ready: no"])
    assert shortest(failure, run).operations == causes
