"""Stored statuses are read into models and written back."""

import json

from swarmbid.api.status import AppStatus
from swarmbid.controller.auctions.announcing import MAX_BIDDERS
from swarmbid.kube.objects import to_json
from swarmbid.state.status import parse_status
from swarmbid.workloads.assignment import Assignment
from tests.auction.builders import World, app, capacity, service

ENTRY = {
    "microservice": "web",
    "capacity": "cloud",
    "cost": 0,
    "replicas": 0,
    "resources": {"cpu": "250m", "memory": "1Gi"},
    "state": "Completed",
    "startedAt": "2026-01-01T00:00:00Z",
    "workload": {"kind": "Job", "name": "web", "uid": "u", "owned": False},
    "nodeSelector": {"swarmbid.io/capacity": "cloud"},
    "tolerations": [{"key": "pool", "effect": "NoExecute", "tolerationSeconds": 0}],
    "preferredNodes": ["n1"],
    "avoided": ["edge"],
    "constraints": '{"ports":[["","TCP",80]]}',
    "rulesDigest": "r",
    "specDigest": "s",
}


def test_an_entry_of_the_allocation_is_written_back_as_it_was_read():
    (entry,) = parse_status(AppStatus, {"status": {"allocation": [ENTRY]}}).allocation
    assert to_json(Assignment.from_status(entry).to_status()) == ENTRY


def test_what_only_a_later_release_knows_is_left_out_and_the_rest_is_read():
    stored = {"phase": "Paused", "later": 1, "epoch": 3, "allocation": [ENTRY | {"state": "Suspended"}]}
    status = parse_status(AppStatus, {"status": stored})
    assert (status.phase, status.epoch, status.allocation[0].capacity) == (None, 3, "cloud")
    assert stored["phase"] == "Paused"


def test_the_largest_announcement_fits_into_an_object():
    room = {"cpu": 61_500, "memory": 2**38 + 1, "storage": 2**40 + 1}
    fields = {"discount": 0.15, "room": room, "lists_all": True, "revision": "0123abcd.12"}
    fleet = [capacity(f"{index:063}", 0.4123, **fields) for index in range(MAX_BIDDERS)]
    announcement = World(fleet, app(service("web"), strategy="first-fit")).announce()
    stored = json.dumps(json.dumps(announcement.to_json(), separators=(",", ":")))
    assert len(announcement.bidders) == MAX_BIDDERS
    assert len(stored) < 1.5 * 2**20 - 128 * 1024
