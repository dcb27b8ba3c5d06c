"""A surface as the plain CSV, which `load_surface` reads back unchanged."""

from marketron_bayes.market.surface import COLUMNS, Surface


def surface_csv(surface: Surface) -> str:
    """One line for each quote, with every number in full precision."""
    table = surface.quotes[list(COLUMNS)].assign(
        spot=surface.spot,
        quoted_at=surface.quoted_at,
        underlying=as_text(surface.underlying),
        chain_vix=surface.chain_vix,
    )
    if surface.exchange != Surface.exchange:
        table["exchange"] = surface.exchange
    return table.to_csv(index=False, lineterminator="\n")


def as_text(value: str) -> str:
    """Text from a user's file, marked so that a spreadsheet does not run it as a formula."""
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@", "'")) else value
