"""A new app, an edit or a workload that was made again: all of it is placed, or none."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from swarmbid.api.app import MAX_SHARES
from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.problem import Demand
from swarmbid.placement.methods.method import Method, Record
from swarmbid.placement.request import PlacementRequest, Policy
from swarmbid.placement.request_builder import build_requests
from swarmbid.scheduling.share_sizes import reduced
from swarmbid.state.conditions import not_allocated
from swarmbid.workloads.assignment import Assignment

_FREED_ONE_BY_ONE = 8


class Place(Method):
    policy = Policy(
        "PLACE",
        condition=not_allocated,
        waits_for_new_agents=True,
        checks_empty_fleet=True,
        heeds_backoff=False,
        may_even_shares=True,
        places_afresh=True,
    )

    def generate(self) -> Iterator[PlacementRequest]:
        view, diff = self.view, self.diff
        if view.faults or not (view.is_edited or diff.new):
            return
        removed = tuple(name for name, a in diff.assignments.items() if a.active and name not in view.specs)
        for demands in self._demands():
            # Pods that run already are not held back by being spread too little.
            adopted = {name for name in diff.new if demands[name].only is not None}
            yield from build_requests(diff, self.policy, demands, relaxed=adopted, released=removed)
        # What runs already fits where it runs, also if no one capacity could take it. It is joined later.
        if running := {name: shares for name in diff.new if (shares := self._unpinned_shares(name))}:
            demands = next(self._demands())
            yield from build_requests(
                diff, self.policy, demands, relaxed=running, released=removed, as_running=running
            )

    def _unpinned_shares(self, name: str) -> dict[str, int]:
        """Where the pods from before its import run, if it has several replicas and is not tied to others."""
        view, desired = self.view, self.view.desired[name]
        hosts = (view.cluster.capacity_of(state.pod) for state in desired.unpinned_pods)
        shares = Counter(capacity for capacity in hosts if capacity and view.fleet.is_open(capacity))
        if desired.replicas < 2 or len(shares) > MAX_SHARES or self.diff.with_colocated([name]) != [name]:
            return {}
        return reduced(dict(shares.most_common()), desired.replicas, evenly=True)

    def _demands(self) -> Iterator[dict[str, Demand]]:
        """First with every microservice in place, then with one changed one free to move, then with all."""
        view, diff = self.view, self.diff
        changed, staying = diff.changed if view.is_edited else [], diff.anywhere(diff.new)
        if view.is_edited and (changed or diff.new):  # Room freed by shrinking can be reused.
            staying |= diff.in_place(filter(self._shrinks, diff.staying))
        shares = {name: view.current_shares(name) for name in diff.new}
        adopted = {name: replace(staying[name], only=next(iter(now))) for name, now in shares.items() if now}
        waking = [name for name in changed if diff.is_idle(name) and diff.count(name)]
        staying |= adopted | diff.in_place(changed) | diff.anywhere(diff.with_idle(waking))
        yield staying

        movable = [name for name in (*adopted, *changed) if name in adopted or diff.may_leave(name)]
        if 1 < len(movable) <= _FREED_ONE_BY_ONE:
            yield from (staying | diff.anywhere(diff.with_colocated([name])) for name in movable)
        if movable:
            yield staying | diff.anywhere(diff.with_colocated(movable))
        if partners := diff.partners([*diff.new, *movable]):
            yield staying | diff.anywhere(diff.with_colocated([*movable, *partners]))
        has_price_cap = view.parsed.spec and view.parsed.spec.max_price_per_hour is not None
        if view.is_edited and diff.staying and has_price_cap:
            yield staying | diff.anywhere((*adopted, *filter(diff.may_leave, diff.staying)))

    def _shrinks(self, name: str) -> bool:
        assignment = self.diff.assignments[name]
        is_open = all(map(self.view.fleet.is_open, assignment.counts))
        return is_open and self.view.desired[name].shrunk(assignment) != assignment

    def accept(
        self, request: PlacementRequest, priced: Announcement, allocation: Mapping[str, str]
    ) -> Record:
        """A microservice that the edit removes has kept its room until now."""
        view, assignments = self.view, dict[str, Assignment | None]()
        for name in view.specs:
            assignment, desired = self.diff.assignments.get(name), view.desired.get(name)
            if assignment and name in request.microservices:
                assignment = replace(assignment, avoided=(), backoff=None)
            elif assignment and assignment.active and desired:
                assignment = desired.shrunk(assignment, after_pods=True)
                spec_digest = view.parsed.spec_digests[name]
                assignment = replace(assignment, spec_digest=spec_digest, gated=desired.is_gated)
            assignments[name] = assignment
        return Record(assignments, view.app.generation)

    def why_refused(self, request: PlacementRequest, refusal: Refusal) -> Condition:
        is_edit = self.view.observed and self.view.is_edited
        lead = "the edit does not fit, so the running version stays as it is: " if is_edit else ""
        return not_allocated(refusal.reason(is_exact=request.is_exact), lead + refusal.message)
