"""`status.explanation`: for each microservice, the winner of its last auction and then the runners-up."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import NamedTuple

import orjson
from pydantic import TypeAdapter

from swarmbid.api.status import AppStatus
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
    return {
        winner.microservice: list(map(RankedBid.of, (winner, *others.get(winner.microservice, ()))))
        for winner in breakdown.placements
    }
