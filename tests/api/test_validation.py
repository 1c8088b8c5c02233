"""`plan` and the API server accept and refuse the same objects."""

import uuid

import pytest

from hack.cluster.api import ApiError
from hack.cluster.objects import cron_job
from tests.api.objects import BAD, BEYOND_CEL, GOOD, NAMES
from tests.cli.builders import app, capacity, workload
from tests.cli.commands import plan


def refusal_by_plan(body):
    others = (
        [app(name="other")]
        if body["kind"] == "Capacity"
        else [capacity(quota={}), workload(), cron_job("web", "")]
    )
    result = plan(body, *others)
    return result.stderr if result.exit_code == 2 else None


@pytest.fixture(scope="module")
def refusal_by_server(cluster):
    place = {"namespace": cluster.add_namespace(f"validation-{uuid.uuid4().hex[:8]}")}

    def submit(body):
        try:
            cluster.api.create(body | {"metadata": body["metadata"] | place}, dry_run=True)
        except ApiError as error:
            return str(error)
        return None

    return submit


@pytest.mark.parametrize("case", GOOD)
def test_both_accept(case, refusal_by_server):
    assert refusal_by_plan(GOOD[case]) is None
    assert refusal_by_server(GOOD[case]) is None


def test_the_longest_references_are_within_the_servers_budget(refusal_by_server):
    references = (
        {"name": name, "workloadRef": {"kind": "Job", "name": f"{'x' * 188}.{name}"}} for name in NAMES
    )
    assert refusal_by_server(app(*references)) is None


@pytest.mark.parametrize("case", BAD)
def test_both_refuse_and_name_the_cause(case, refusal_by_server):
    body, cause = BAD[case]
    assert cause in refusal_by_plan(body)
    assert cause in refusal_by_server(body)


@pytest.mark.parametrize("case", BEYOND_CEL)
def test_what_the_server_cannot_see_plan_still_refuses(case, refusal_by_server):
    body, cause = BEYOND_CEL[case]
    assert cause in refusal_by_plan(body)
    assert refusal_by_server(body) is None
