"""Says why a wish has not come true."""

from collections.abc import Mapping, Sequence

from swarmbid.api.reasons import Reason
from swarmbid.auction.market import Market
from swarmbid.auction.reasons import refusal
from swarmbid.controller.draft import Heard
from swarmbid.controller.fleet import Trouble
from swarmbid.controller.survey import Survey
from swarmbid.controller.wishes import Purpose, Wish, Wishes
from swarmbid.kube.conditions import Finding
from swarmbid.kube.objects import Json

_MAX_DECLINES = 100


def most_telling(refused: Sequence[Wish]) -> Wish:
    """Of the most pressing purpose, the last try: the one that had most freedom, or asked for least."""
    return [wish for wish in refused if wish.purpose is refused[0].purpose][-1]


def why_refused(survey: Survey, wish: Wish, market: Market, heard: Heard) -> Finding:
    found = refusal(market, wish.request, heard)
    names, records = list(wish.lots), survey.app.stake.records
    match wish.purpose:
        case Purpose.PLACE:
            reason = Reason.StrategyMissed if found.missed else Reason.WaitingForRoom
            is_edit = records and survey.is_edited
            lead = "the edit does not fit, so the running version stays as it is: " if is_edit else ""
            return Finding(False, Reason.CanNeverFit if found.lasting else reason, lead + found.message)
        case Purpose.RESIZE:
            return Finding(
                True, Reason.ResizeWaiting, f"the new pods of {', '.join(names)} wait: {found.message}"
            )
        case Purpose.MOVE:
            is_bound = any(survey.parts[name].shape.follows_volume for name in names)
            message = f"{_troubles(survey, wish.troubles)}, and it stays there: {found.message}"
            return Finding(True, Reason.VolumeBound if is_bound else Reason.NowhereToGo, message)
        case Purpose.SCALE:
            record, wanted = records[names[0]], survey.parts[names[0]].replicas
            count = f"{record.replicas} of {wanted} replicas of {names[0]} are admitted on {record.capacity}"
            return Finding(True, Reason.ReplicasWaiting, f"{count}; with one more, {found.message}")


def why_unmoved(survey: Survey, wishes: Wishes, reason: Reason) -> Finding:
    because = (
        "the app has movePolicy: Never" if reason is Reason.MovesDisabled else "it waits its turn to move"
    )
    return Finding(True, reason, f"{_troubles(survey, wishes.troubles)}, but {because}")


def declined(heard: Heard) -> list[Json]:
    entries = [
        {"capacity": capacity, "microservice": name, "reason": decline.reason, "lasting": decline.lasting}
        for capacity, declines in sorted(heard.items())
        for name, decline in sorted(declines.items())
    ]
    return entries[:_MAX_DECLINES]


def _troubles(survey: Survey, troubles: Mapping[str, Trouble]) -> str:
    name, trouble = next(iter(troubles.items()))
    others = f" (and {len(troubles) - 1} more)" if len(troubles) > 1 else ""
    return f"{name}{others} is on {survey.app.stake.records[name].capacity}, which {trouble.value}"
