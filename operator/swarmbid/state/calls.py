"""`status.calls`, and the two figures that sum it up. `plan` prints the same."""

from swarmbid.api.status import PlacedCall
from swarmbid.auction.costs.network import UNKNOWN
from swarmbid.auction.explain.breakdown import CostBreakdown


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
                "from": each.call.caller,
                "to": each.call.callee,
                "roundTripMs": known(each.round_trip),
                "egressPerHour": round(each.egress, digits) or None,
            }
        )
        for each in breakdown.calls
    ]
    return round(breakdown.egress, digits), known(max(each.round_trip for each in breakdown.calls)), calls
