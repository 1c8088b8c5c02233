"""A run of a CronJob needs room. Each is auctioned by itself, and the others keep theirs."""

from collections.abc import Iterator
from dataclasses import replace

from swarmbid.api.app import MAX_SHARES
from swarmbid.placement.methods.scale import Scale
from swarmbid.placement.request import PlacementRequest, Policy
from swarmbid.workloads.runs import wanted_by_run

_MOST_RUNS = 8  # that are tried at a time; a CronJob may have piled up hundreds


class PlaceRuns(Scale):
    policy = Policy("RUN")

    def generate(self) -> Iterator[PlacementRequest]:
        """The oldest run first: all of its pods, and then half as many each time."""
        for name in filter(self.diff.has_free_runs, self.diff.unchanged):
            for home, missing in list(dict.fromkeys(self._lacking(name)))[:_MOST_RUNS]:
                yield from self._further_room(name, home, missing)

    def _lacking(self, name: str) -> Iterator[tuple[str | None, int]]:
        """For each run that lacks room: its capacity if it has one, and how many more pods it can run."""
        assignment, desired = self.diff.assignments[name], self.view.desired[name]
        placed = {run.uid: (run.capacity, run.replicas) for run in assignment.runs}
        for uid in desired.runs:
            home, replicas = placed.get(uid, (None, 0))
            if (missing := wanted_by_run(assignment, desired, uid, home) - replicas) > 0:
                yield home, missing

    def _further_room(self, name: str, home: str | None, missing: int) -> Iterator[PlacementRequest]:
        shares = {capacity: count for capacity, count in self.diff.assignments[name].counts.items() if count}
        # An agent would count the pods that finish on a capacity which it has left as room to use again.
        left = {state.pod.capacity for state in self.view.observed[name].released if state.pod.capacity}
        avoid = frozenset(left - shares.keys())
        if len(shares) >= MAX_SHARES:
            avoid = avoid.union(terms.name for terms in self.view.fleet.market if terms.name not in shares)
        demand = self.diff.anywhere([name])[name]
        if shares:  # All runs are charged at one size.
            demand = replace(demand, requests=self.diff.assignments[name].requirements.requests)
        demand = replace(demand, replicas=missing, only=home, avoid=avoid)
        yield from self.build({name: demand}, beside={name: shares})
        if not shares:
            yield from self.build(self.with_partners({name: demand}))
        while missing := missing // 2:
            yield from self.build({name: replace(demand, replicas=missing)}, beside={name: shares})
