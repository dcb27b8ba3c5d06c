"""Which of a run's parameters are the paper's, and which are ours."""

from marketron_bayes.analysis.words import listing
from marketron_bayes.dynamics.parameter_table import ROWS, STAND_INS
from marketron_bayes.model.space import Space

PHRASES = {
    "paper": "Fitted as in the paper: {}.",
    "freed": "In the paper's model, but held fixed or tied there: {}.",
    "signal": "In the paper's full model, but averaged out of the one that it fits: {}.",
    "ours": "Our extension, which the paper does not have: {}.",
}


def freedoms(space: Space) -> list[str]:
    """The parameters that the options update.

    One that is sampled through another, as `alpha` is through `tilt`, appears under its own name.
    """
    return [STAND_INS.get(name, name) for name in space.names[space.cut : space.n_forward]]


def origins(space: Space) -> dict[str, str]:
    """Where each fitted parameter comes from, as a key of PHRASES. A `power` fixed away from 1 is listed too."""
    extended = ["power"] if space.fixed.get("power", 1.0) != 1 else []
    return {
        name: {"Q": "paper", "extension": "ours", "signal": "signal"}.get(ROWS[name].block, "freed")
        for name in freedoms(space) + extended
    }


def attributed(result: dict, space: Space) -> dict:
    """An analysis's `result`, with the `origins` of its parameters added as a table and to its conclusion."""
    table = origins(space)
    if set(table.values()) == {"paper"}:
        words = "Every fitted parameter is the paper's."
    else:
        named = {origin: [name for name in table if table[name] == origin] for origin in PHRASES}
        words = " ".join(PHRASES[origin].format(listing(names)) for origin, names in named.items() if names)
    return result | {"conclusion": [*result["conclusion"], words], "origins": table}
