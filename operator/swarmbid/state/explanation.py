"""`status.explanation` and `status.calls`: what an app's cost is made of. `plan` prints the same."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import NamedTuple

import orjson
from pydantic import TypeAdapter

from swarmbid.api.status import AppStatus, PlacedCall
from swarmbid.auction.costs.network import UNKNOWN
from swarmbid.auction.explain.breakdown import CostBreakdown, MicroserviceCost
from swarmbid.kube.objects import without_empty

_DIGITS = 6


class RankedBid(NamedTuple):
    """A microservice's cost on one capacity, and the parts of that cost."""

    capacity: str
    cost: float
    price: float
    energy: float
    bandwidth: float
    latency: float
    traffic: float | None = None  # only in an app with calls

    @classmethod
    def of(cls, priced: MicroserviceCost) -> "RankedBid":
        figures = priced.cost, *astuple(priced.parts), *([] if priced.traffic is None else [priced.traffic])
        return cls(priced.capacity, *(round(figure, _DIGITS) for figure in figures))


Explanation = dict[str, list[RankedBid]]

_JSON = TypeAdapter(Explanation)


def explanation_in(status: AppStatus) -> Explanation:
    """Raises ValueError if the text is malformed."""
    return _JSON.validate_json(status.explanation or "{}")


def explanation_to_json(explanation: Explanation) -> dict[str, list[dict[str, object]]]:
    """With named fields, as the commands print it."""
    return {name: [without_empty(bid._asdict()) for bid in bids] for name, bids in explanation.items()}


def explanation_to_text(explanation: Explanation) -> str:
    """Without calls it has the six values that an earlier release reads."""
    rows = {
        name: [[value for value in bid if value is not None] for bid in bids]
        for name, bids in explanation.items()
    }
    return orjson.dumps(rows).decode()


def ranked_bids(breakdown: CostBreakdown, others: Mapping[str, Sequence[MicroserviceCost]]) -> Explanation:
    ranked = {won.microservice: (won, *others.get(won.microservice, ())) for won in breakdown.placements}
    return {name: list(map(RankedBid.of, costs)) for name, costs in ranked.items()}


def call_figures(
    breakdown: CostBreakdown, digits: int
) -> tuple[float | None, float | None, list[PlacedCall] | None]:
    """The egress per hour, the longest round trip and the calls; none of them for an app without calls."""
    if not breakdown.calls:
        return None, None, None

    def known(round_trip: float) -> float | None:
        return None if round_trip == UNKNOWN else round(round_trip, digits)

    calls = [
        PlacedCall.model_validate(
            {
                "from": priced.call.caller,
                "to": priced.call.callee,
                "roundTripMs": known(priced.round_trip),
                "egressPerHour": round(priced.egress, digits) or None,
            }
        )
        for priced in breakdown.calls
    ]
    return round(breakdown.egress, digits), known(max(priced.round_trip for priced in breakdown.calls)), calls
