"""A short `make chaos`."""

import pytest

from hack.chaos.run import VALUES, Plan, run

pytestmark = pytest.mark.long


def test_no_fault_breaches_an_invariant_or_leaks_quota(new_cluster):
    plan = Plan(apps=40, pause=1, slow_faults=False)
    report = run(new_cluster("per-namespace", VALUES, proxy=True), plan)
    assert report.breaches == []
    assert report.placed >= plan.apps
    assert {"kill controller", "kill agent", "kill api server", "cut watches"} <= report.faults.keys()
