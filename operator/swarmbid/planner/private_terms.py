"""Private terms for a dry run, as each capacity's agent would read them."""

import asyncio
import os
from collections.abc import Mapping

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import Rates
from swarmbid.kube.objects import Json
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.inventory import Inventory
from swarmbid.state.private_terms import LiveValue, queries_of, read_terms, with_live_values
from swarmbid.text import NAMES_SHOWN, abbreviated

Sources = Mapping[str, tuple[CapacitySpec, Json | None]]  # by private capacity, its spec and its ConfigMap
Answers = Mapping[str, LiveValue]  # by query

_PARALLEL_QUERIES = 16
_NOT_RUN = LiveValue(None, Reason.TermsUnavailable, "is not run without --prometheus-url")


def offline_rates(inventory: Inventory, prometheus_url: str | None) -> dict[str, Rates]:
    """By private capacity. Raises Failure."""
    found = {}
    for name, given in inventory.capacities.items():
        if source := given.spec.terms_from:
            namespaces = (name, inventory.namespace_of(given.manifest))
            bodies = (inventory.config_map(each, source.config_map or "") for each in namespaces)
            found[name] = given.spec, next(filter(None, bodies), None) if source.config_map else None
    return rates_of(found, asyncio.run(run_queries(found, prometheus_url)) if prometheus_url else {})


async def run_queries(found: Sources, url: str) -> Answers:
    from swarmbid.state.prometheus import Prometheus, QueryError  # Most plans need no HTTP client.

    try:
        server, slots = Prometheus(url, environment=os.environ), asyncio.Semaphore(_PARALLEL_QUERIES)
    except ValueError as error:
        raise Failure(str(error)) from None

    async def ask(query: str) -> LiveValue:
        async with slots:
            try:
                return LiveValue(await server.value(query))
            except QueryError as error:
                return LiveValue(None, Reason.TermsUnavailable, str(error))

    queries = sorted({query for spec, _ in found.values() for query in queries_of(spec).values()})
    return dict(zip(queries, await asyncio.gather(*map(ask, queries)), strict=True))


def rates_of(found: Sources, answers: Answers) -> dict[str, Rates]:
    """Notes where the list terms stand in."""
    rates, causes = {}, dict[str, list[str]]()
    for name, (spec, body) in sorted(found.items()):
        stored = None
        if spec.terms_from and spec.terms_from.config_map:
            stored = read_terms(spec, None if body is None else body.get("data") or {})
        values = {key: answers.get(query, _NOT_RUN) for key, query in queries_of(spec).items()}
        reading = with_live_values(spec, stored, values)
        rates[name] = reading.rates
        if reading.warning:
            causes.setdefault(reading.warning, []).append(name)
    for cause, names in causes.items():
        note(f"{abbreviated(names, NAMES_SHOWN)}: {cause}")
    return rates
