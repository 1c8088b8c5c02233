"""Prints each microservice's winner and runners-up, for `explain` and `plan --explain`."""

from collections.abc import Iterator, Sequence

from swarmbid.cli import output
from swarmbid.kube.objects import Json

_FIGURES = ("cost", "price", "energy", "bandwidth", "latency")
_WHY_NOT_THE_CHEAPEST = (
    "A cheaper runner-up loses if it would cost the app a discount, break a rule or take room that another "
    "microservice needs, or if its agent declined."
)


def print_bids(by_microservice: Json) -> None:
    has_calls = any("traffic" in bid for bids in by_microservice.values() for bid in bids)
    figures = (*_FIGURES, "traffic") if has_calls else _FIGURES
    output.table(
        ("MICROSERVICE", "CAPACITY", *(f">{each.upper()}" for each in figures)),
        _rows(by_microservice, figures),
    )
    output.say()
    output.say("* won; below it, the cost of moving that microservice alone", "dim")
    if any(bid["cost"] < bids[0]["cost"] for bids in by_microservice.values() for bid in bids):
        output.say(_WHY_NOT_THE_CHEAPEST, "dim")


def _rows(by_microservice: Json, figures: Sequence[str]) -> Iterator[Sequence[str]]:
    for microservice, bids in by_microservice.items():
        for rank, bid in enumerate(bids):
            lead = ("", bid["capacity"]) if rank else (microservice, f"{bid['capacity']} *")
            yield *lead, *(output.cost(bid.get(figure)) for figure in figures)
