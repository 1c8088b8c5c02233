"""Reads a capacity's private terms from its ConfigMap and its queries. No condition repeats a value."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.fields import MAX_MEASURE
from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.model.problem import Rates
from swarmbid.state.conditions import private_terms
from swarmbid.text import abbreviated

_MOST = {"price": MAX_MEASURE, "energy": MAX_MEASURE, "discount": 1}
_NUMBER = re.compile(r"\+?([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})([eE][-+]?[0-9]{1,3})?")
_KEYS_SHOWN = 5
_WORST_FIRST = (Reason.TermsPending, Reason.TermsUnavailable, Reason.TermsStale)


class LiveValue(NamedTuple):
    """What one query stands at."""

    value: float | None  # None if the list term applies
    reason: Reason = Reason.TermsRead
    cause: str = ""  # completes "the query for price ..."
    changed_at: float = 0.0


@dataclass(frozen=True, slots=True)
class TermsReading:
    rates: Rates
    condition: Condition
    warning: str  # empty if all is well
    version: object = 0  # JSON that changes whenever the rates may have, and does not reveal them


def plain_number(text: str, most: float) -> float | None:
    """None unless the text is a decimal number from 0 to `most`."""
    return float(text) if _NUMBER.fullmatch(text) and float(text) <= most else None


def read_terms(spec: CapacitySpec, data: Mapping[str, str] | None, version: int = 0) -> TermsReading:
    """`data` is that of the ConfigMap, or None if there is none."""
    assert spec.terms_from is not None
    source = f"ConfigMap {spec.terms_from.config_map}"
    if data is None:
        return fallback(spec, Reason.TermsMissing, f"there is no {source}")
    values = {}
    for key, most in _MOST.items():
        if key in data:
            if (value := plain_number(data[key].strip(), most)) is None:
                return fallback(
                    spec, Reason.TermsInvalid, f"{key} in {source} is not a number from 0 to {most:,}"
                )
            values[key] = value
    others = abbreviated(sorted(data.keys() - _MOST.keys()), _KEYS_SHOWN)
    if not values:
        found = f", only {others}" if others else ""
        return fallback(spec, Reason.TermsInvalid, f"{source} has none of the keys {', '.join(_MOST)}{found}")
    message = f"read {', '.join(values)} from {source}" + (f"; ignored {others}" if others else "")
    warning = "; ".join(_unscaled(spec, values))
    condition = private_terms(Reason.TermsRead, f"{message}; {warning}" if warning else message)
    return TermsReading(replace(_list_rates(spec), **values), condition, warning, version)


def queries_of(spec: CapacitySpec) -> dict[str, str]:
    """By key."""
    queries = spec.terms_from.prometheus if spec.terms_from else None
    return queries.model_dump(exclude_none=True) if queries else {}


def with_live_values(
    spec: CapacitySpec, stored: TermsReading | None, values: Mapping[str, LiveValue]
) -> TermsReading:
    """`stored` is the ConfigMap's reading, if there is one. A key that has a query is never taken from it."""
    if stored and not values:
        return stored
    listed = _list_rates(spec)
    live = {key: getattr(listed, key) if each.value is None else each.value for key, each in values.items()}
    faults = [
        f"the query for {key} {each.cause}" + (", so the list term applies" if each.value is None else "")
        for key, each in values.items()
        if each.cause
    ]
    read = [key for key, each in values.items() if not each.cause]
    faults += _unscaled(spec, {key: live[key] for key in read})
    parts = [*faults, *([f"read {', '.join(read)} from Prometheus"] if read else ())]
    reasons = {each.reason for each in values.values()}
    reason = next((each for each in _WORST_FIRST if each in reasons), Reason.TermsRead)
    if stored:
        parts, faults = [*parts, stored.condition.message], [*faults, *filter(None, [stored.warning])]
        reason = Reason[stored.condition.reason] if reason is Reason.TermsRead else reason
    version = [stored and stored.version, *([each.changed_at, each.reason.name] for each in values.values())]
    rates = replace(stored.rates if stored else listed, **live)
    return TermsReading(rates, private_terms(reason, "; ".join(parts)), "; ".join(faults), version)


def _unscaled(spec: CapacitySpec, values: Mapping[str, float]) -> list[str]:
    unscaled = [key for key in ("price", "energy") if values.get(key) and not getattr(spec.qos, key)]
    return [f"{key} counts for nothing if every capacity lists it as 0, as this one does" for key in unscaled]


def fallback(spec: CapacitySpec, reason: Reason, cause: str) -> TermsReading:
    message = f"{cause}, so the list terms apply"
    return TermsReading(_list_rates(spec), private_terms(reason, message), message)


def _list_rates(spec: CapacitySpec) -> Rates:
    return Rates(spec.qos.price, spec.qos.energy, spec.discount)
