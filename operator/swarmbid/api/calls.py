"""The calls between an app's microservices."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from swarmbid.api.fields import Measure, Name, Spec, rule, twins
from swarmbid.api.groups import MAX_MICROSERVICES

MAX_CALLS = 1024  # of one app

_TOO_MANY = f"an app may have at most {MAX_CALLS} calls in all"
_MISSING = "%s calls %s, which is not a microservice of this app"
_ITSELF = "%s calls itself; list only calls to other microservices"
_TWICE = "lists %s twice"


class Call(Spec):
    """Requests that one microservice sends to another."""

    to: Name
    """The microservice that it calls."""
    max_latency_ms: Measure | None = None
    """The longest round trip between their capacities. One that is unknown is too long."""
    gb_per_hour: Measure | None = None
    """The data that they exchange. Between capacities it is charged at the dearer egress price."""


def _check_twins(calls: list[Call]) -> list[Call]:
    if names := twins(call.to for call in calls):
        raise ValueError(_TWICE % names[0])
    return calls


_KEYED: dict[str, Any] = {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["to"]}

Calls = Annotated[
    list[Call],
    Field(max_length=MAX_MICROSERVICES - 1, json_schema_extra=_KEYED),
    AfterValidator(_check_twins),
]


def check_calls(calls: Mapping[str, Sequence[Call]]) -> None:
    """Takes every microservice's calls. Raises ValueError, naming both ends of a call that is wrong."""
    if sum(map(len, calls.values())) > MAX_CALLS:
        raise ValueError(_TOO_MANY)
    for caller, callee in ((name, call.to) for name, own in calls.items() for call in own):
        if callee == caller:
            raise ValueError(_ITSELF % caller)
        if callee not in calls:
            hint = "".join(f"; did you mean {near}?" for near in get_close_matches(callee, calls, n=1))
            raise ValueError(_MISSING % (caller, callee) + hint)


# The API server's cost estimate does not follow `dyn`. MAX_CALLS bounds the work instead.
_CALLERS = "dyn(self).microservices.filter(m, has(m.calls))"
_COUNT = "self.microservices.map(m, has(m.calls) ? size(m.calls) : 0).sum()"
_KNOWN = "[self.microservices.map(m, m.name)]"  # `[x].all(name, ...)` is CEL's way to give x a name
_IS_WRONG = "m.calls.exists(c, !(c.to in known))"
_FIRST_WRONG = "m.calls.filter(c, !(c.to in known))[0].to"
_CALLS_ITSELF = "m.calls.exists(c, c.to == m.name)"

CALL_RULES = (
    rule(f"{_COUNT} <= {MAX_CALLS}", _TOO_MANY),
    rule(
        f"{_COUNT} > {MAX_CALLS} || {_KNOWN}.all(known, {_CALLERS}.all(m, m.calls.all(c, c.to in known)))",
        _MISSING,
        f"{_KNOWN}.map(known, {_CALLERS}.filter(m, {_IS_WRONG})[0].name)[0]",
        f"{_KNOWN}.map(known, {_CALLERS}.map(m, {_IS_WRONG}, {_FIRST_WRONG})[0])[0]",
    ),
    rule(
        f"!{_CALLERS}.exists(m, {_CALLS_ITSELF})", _ITSELF, f"{_CALLERS}.filter(m, {_CALLS_ITSELF})[0].name"
    ),
)
