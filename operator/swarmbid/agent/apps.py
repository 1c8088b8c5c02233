"""An app as an agent caches it. Of one that has no room on its capacity, the allocation is not parsed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import orjson

from swarmbid.kube.objects import Json, key_of, status_of, uid_of
from swarmbid.state.apps import AppClaim
from swarmbid.state.auction_status import Roster


class PlacedWorkload(NamedTuple):
    microservice: str
    name: str
    owned: bool


@dataclass(frozen=True)
class CachedApp:
    namespace: str
    claim: AppClaim
    # By UID. All apps have these, because pods that a move has left behind still count for their app.
    workloads: Mapping[str, PlacedWorkload]

    @classmethod
    def from_json(cls, body: Json, only: str | None) -> "CachedApp":
        """`only` is the agent's capacity; None in a pool."""
        status, key = status_of(body), key_of(body)
        if only is None or has_room_on(only, body):
            claim = AppClaim.from_json(body)
        else:
            claim = AppClaim(uid_of(body), {}, announcement_naming(only, body), "/".join(key), 0, None)
        workloads = {
            workload["uid"]: PlacedWorkload(
                entry["microservice"], workload["name"], bool(workload.get("owned"))
            )
            for entry in status.get("allocation") or ()
            if (workload := entry.get("workload")) and workload.get("uid")
        }
        return cls(key[0], claim, workloads)

    @cached_property
    def roster(self) -> Roster | None:
        """That of its open auction."""
        claim = self.claim
        if not claim.announced:
            return None
        if roster := Roster.from_text(claim.announced, claim.uid):
            return roster
        return claim.epoch.roster if claim.epoch else None


def announcement_naming(capacity: str, app: Json) -> str:
    """The app's open announcement if that may list the capacity; else empty."""
    announced: str = status_of(app).get("auction") or ""
    return announced if f'"{capacity}"' in announced else ""


def has_room_on(capacity: str, app: Json) -> bool:
    """Whether its allocation or its reservation may name the capacity. A false yes costs only time."""
    status = status_of(app)
    return f'"{capacity}"'.encode() in orjson.dumps([status.get("allocation"), status.get("reservation")])
