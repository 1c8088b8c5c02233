"""Keeps auctions from changing an allocation back and forth while nothing else changes."""

from swarmbid.placement.plan import AppMemory
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.view import AppView

_MOST_TIMES = 2
_MOST_REMEMBERED = 32
_PAUSE = 5  # times the unschedulable deadline


def with_result_noted(view: AppView, memory: AppMemory, request: PlacementRequest) -> AppMemory:
    """Notes from which state the request has changed the allocation."""
    if not view.observed:
        return memory
    recent = [(state, at) for state, at in memory.results if view.fleet.now - at < _pause(view)]
    return memory._replace(results=(*recent[-_MOST_REMEMBERED:], (_state(view, request), view.fleet.now)))


def time_to_repeat(view: AppView, memory: AppMemory, request: PlacementRequest) -> float:
    """The seconds until the request may be auctioned again from the present state; usually 0."""
    if len(memory.results) < _MOST_TIMES:
        return 0.0
    present = _state(view, request)
    times = [at for state, at in memory.results if state == present][-_MOST_TIMES:]
    return max(times[0] + _pause(view) - view.fleet.now, 0.0) if len(times) == _MOST_TIMES else 0.0


def _pause(view: AppView) -> float:
    return _PAUSE * view.fleet.timings.unschedulable_deadline


def _state(view: AppView, request: PlacementRequest) -> int:
    microservices = tuple(
        (
            tuple(observed.assignment.counts.items()),
            observed.assignment.preempted and observed.assignment.preempted.at,
            tuple((state.pod.uid, state.pod.node) for state in observed.pods),
        )
        for observed in view.observed.values()
    )
    return hash((request.id.request, view.fleet.layout_version, microservices))
