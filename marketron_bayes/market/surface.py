"""The quotes that a calibration sees."""

import dataclasses

import numpy as np
import pandas as pd

from marketron_bayes.display import card

COLUMNS = ("expiry", "T", "forward", "discount", "strike", "log_moneyness", "iv", "iv_bid", "iv_ask")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Surface:
    """Out-of-the-money implied vols of one underlying at one time.

    Attributes:
        quotes: One row for each quote, sorted by `T` and then strike. `expiry` is an ISO date as text, `T` is in
            years (ACT/365), `log_moneyness` is log(strike / forward), and the vols are decimals. `iv_bid`
            and `iv_ask` equal `iv` where the source has no spread.
        spot: The level from which the model measures the log price.
        quoted_at: The time of the quotes on the exchange's clock, as `YYYY-MM-DD HH:MM`; empty if unknown.
        underlying: The symbol, as the source spells it; empty if unknown.
        dropped: How many quotes were left out, by reason.
        warnings: What a user should know about these quotes.
        chain_vix: The 30-day VIX replicated from the whole chain, in points, where the chain allows it.
        exchange: The market identifier of the exchange whose clock and calendar were used.
        source: The names of the files that were read, without their folders; empty if there were none.
        longer_quotes: Quotes of up to three expiries beyond the selected ones, with the columns of `quotes`, or None.
            They are never fitted. A run keeps them, and `check` scores it on them.

    Example:
        >>> import pandas as pd
        >>> import marketron_bayes as mb
        >>> vols = pd.DataFrame({"T": 0.25, "strike": [4800, 5000, 5200], "iv": [0.19, 0.17, 0.15]})
        >>> surface = mb.load_surface(vols, spot=5000)
        >>> surface.column("iv").tolist()
        [0.19, 0.17, 0.15]
        >>> surface.expiries["atm_iv"].tolist()
        [0.17]
        >>> surface.with_vols(surface.column("iv") + 0.01).column("iv").round(2).tolist()
        [0.2, 0.18, 0.16]
        >>> len(surface.with_quotes(surface.quotes.query("strike <= 5000")))
        2
    """

    quotes: pd.DataFrame
    spot: float
    quoted_at: str = ""
    underlying: str = ""
    dropped: dict[str, int] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    chain_vix: float | None = None
    exchange: str = "XNYS"
    source: str = ""
    longer_quotes: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.quotes)

    def __repr__(self) -> str:
        return f"<Surface: {describe(self)}>"

    def _repr_html_(self) -> str:
        expiries, strikes = self.expiries, self.quotes.groupby("T")["strike"]
        table = {
            "expiry": expiries["expiry"],
            "years": expiries["T"].map("{:.3f}".format),
            "forward": expiries["forward"].map("{:.2f}".format),
            "rate": expiries["r"].map("{:.2%}".format),
            "dividend yield": expiries["q"].map("{:.2%}".format),
            "at-the-money vol": expiries["atm_iv"].map("{:.2%}".format),
            "quotes": strikes.size().to_numpy(),
            "strikes": [f"{each.min():.6g} to {each.max():.6g}" for _, each in strikes],
        }
        words = [f"The chain replicates a VIX of {self.chain_vix:.2f}."] if self.chain_vix else []
        if self.dropped:
            words.append(f"Left out: {'; '.join(f'{why}, {count}' for why, count in self.dropped.items())}.")
        return card(f"Surface: {describe(self)}", words, self.warnings, {"Expiries": pd.DataFrame(table)})

    def column(self, name: str) -> np.ndarray:
        """The column `name` of `quotes`, as an array of floats."""
        return self.quotes[name].to_numpy(dtype=float)

    @property
    def expiries(self) -> pd.DataFrame:
        """One row for each expiry: `expiry, T, forward, discount`, the implied rates `r` and `q`, and `atm_iv`."""
        groups = self.quotes.groupby("T", sort=True)
        table = groups[["expiry", "forward", "discount"]].first().reset_index()
        table["r"] = -np.log(table["discount"]) / table["T"]
        table["q"] = table["r"] - np.log(table["forward"] / self.spot) / table["T"]
        table["atm_iv"] = [np.interp(0.0, smile["log_moneyness"], smile["iv"]) for _, smile in groups]
        return table

    def with_vols(self, iv: np.ndarray) -> "Surface":
        """A copy with the mid vols `iv`, one for each quote, and the same spreads around them.

        That is another market, so it has no `longer_quotes`.
        """
        shift = iv - self.column("iv")
        moved = self.quotes.assign(**{name: self.column(name) + shift for name in ("iv", "iv_bid", "iv_ask")})
        return dataclasses.replace(self.with_quotes(moved), longer_quotes=None)

    def with_quotes(self, quotes: pd.DataFrame) -> "Surface":
        """A copy of the same market with these rows, which may be a subset of its own `quotes`."""
        return dataclasses.replace(self, quotes=quotes.reset_index(drop=True))


def describe(surface: Surface) -> str:
    """A line such as `SPX, 2019-06-26 15:45, spot 2918.11, 140 quotes in 14 expiries`."""
    count = surface.quotes["T"].nunique()
    size = f"{len(surface)} quotes in {count} {'expiry' if count == 1 else 'expiries'}"
    return ", ".join(filter(None, [surface.underlying, surface.quoted_at, f"spot {surface.spot:.2f}", size]))
