"""The price of flow risk in words."""

from marketron_bayes.analysis.wedge.flow import DRIFTS_UNTESTED
from marketron_bayes.analysis.wedge.result import Flow
from marketron_bayes.analysis.words import listing, with_interval

WITHIN_THE_MODEL = "That holds within the model, in which feedback also stands in for the fear of jumps."


def is_measured(flow: Flow | None) -> bool:
    """Whether options and closes each measured a feedback. A result of an earlier release has no `flow`."""
    return bool(flow and flow["sturdiness"])


def finding(flow: Flow) -> str:
    """The answer to whether there is a wedge, for a `flow` that is measured."""
    gap, span = flow["after_fall"]["difference"], flow["range"]["after_fall"]
    size = (
        f"After a fall of 10%, options expect volatility to stay {abs(gap['median']):.1f} points "
        f"{'higher' if gap['median'] >= 0 else 'lower'} than history suggests"
    )
    low, high = (span["lower"], span["upper"]) if gap["median"] >= 0 else (-span["upper"], -span["lower"])
    spanned = f"{size} ({low:.1f} to {high:.1f}, over the 90% intervals of {len(flow['sturdiness'])} ways to fit them)"
    if flow["reasons"] == [DRIFTS_UNTESTED]:
        return (
            f"Not settled by this spec. {spanned}. That sign holds at short and at long maturities. But "
            f"{DRIFTS_UNTESTED}."
        )
    if flow["verdict"] == "undetermined":
        return f"Undetermined. {spanned}, but do not rely on that: {listing(flow['reasons'])}."
    if flow["verdict"] == "none shows":
        return f"None shows in the feedback. {spanned}."
    return f"Yes, in the feedback. {spanned}. {WITHIN_THE_MODEL}"


def in_words(flow: Flow) -> list[str]:
    """The paragraphs of the wedge's conclusion on the flow block."""
    feedback, fall = flow["feedback"], flow["after_fall"]
    sides = (
        f"The feedback c_y / mu is {with_interval(feedback['option_implied'], '.2f')} for the options and "
        f"{with_interval(feedback['physical'], '.2f')} under the physical measure."
    )
    if not is_measured(flow):
        return [
            f"{sides} Their difference is no measured price of flow risk, since {listing(flow['reasons'])}."
        ]
    own, *others = flow["sturdiness"]
    risk = flow["memory_risk"]["by_move"]
    refitted = [f"{fit['feedback']['median']:.2f} with {fit['fit']}" for fit in others]
    return [
        finding(flow),
        f"{sides} So a fall of 10% that lasts changes volatility by {fall['option_implied']['median']:+z.1f} and by "
        f"{fall['physical']['median']:+z.1f} points. The price of memory risk is then "
        f"{with_interval(risk, '.1f', list(risk['move']).index(-0.1))} a year, per unit of the memory's noise.",
        f"The wedge in the feedback is {with_interval(feedback['difference'], '.2f')}"
        + (f". It is {listing(refitted)}" if refitted else "")
        + f". These fits end at {own['longest']:.2f} years, and longer maturities may give a smaller wedge.",
    ]
