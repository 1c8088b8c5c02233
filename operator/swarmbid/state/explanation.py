"""`status.explanation`: for each microservice, the winner of its last auction and then the runners-up."""

from typing import NamedTuple

from pydantic import TypeAdapter

from swarmbid.api.status import AppStatus


class RankedBid(NamedTuple):
    """A microservice's cost on one capacity, and the four parts of that cost."""

    capacity: str
    cost: float
    price: float
    energy: float
    bandwidth: float
    latency: float


Explanation = dict[str, list[RankedBid]]

_JSON = TypeAdapter(Explanation)


def explanation_in(status: AppStatus) -> Explanation:
    """Raises ValueError if the text is malformed."""
    return _JSON.validate_json(status.explanation or "{}")


def explanation_to_text(explanation: Explanation) -> str:
    return _JSON.dump_json(explanation).decode()
