"""What `predict` and `price` return. docs/predict.md explains each key."""

from typing import Any, Literal, TypedDict, overload

from marketron_bayes.analysis.vix.result import VixMarket
from marketron_bayes.runs.result_tables import Curves, Rows
from marketron_bayes.runs.results import BAND_KEYS, Band, CurveBand, Result


class BandWithModelError(Band):
    """The band of the parameters' uncertainty alone, and one that adds the model's error."""

    with_model_error: Band


class PriceAndGreeks(TypedDict):
    price: BandWithModelError
    delta: Band
    gamma: Band
    correlation_hedge: Band
    hedge: Band
    writer_price: float
    buyer_price: float


class PricedOption(PriceAndGreeks):
    T: float
    strike: float
    type: Literal["call", "put"]
    quantity: float
    forward: float
    extrapolates: str  # in "maturity", "strike" or both; empty within the fitted quotes
    iv: BandWithModelError


class Density(CurveBand):
    """The risk-neutral density of the index at one expiry."""

    T: float
    level: list[float]


class ModelVix(Band):
    replicated: float | None  # from the chain's own quotes


class PredictResult(Result):
    """Prices, Greeks, densities and the VIX. It has `vix_market` only if VIX quotes were given."""

    analysis = "predict"
    main_table = "options"
    tables = (
        Rows("options"),
        Rows("densities", curves=("level", *BAND_KEYS)),
        Rows("vix_market.futures"),
        Rows("vix_market.smiles"),
    )

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["size"]) -> float: ...
    @overload
    def __getitem__(self, key: Literal["options"]) -> list[PricedOption]: ...
    @overload
    def __getitem__(self, key: Literal["portfolio"]) -> PriceAndGreeks | None: ...
    @overload
    def __getitem__(self, key: Literal["densities"]) -> list[Density]: ...
    @overload
    def __getitem__(self, key: Literal["vix"]) -> ModelVix: ...
    @overload
    def __getitem__(self, key: Literal["vix_market"]) -> VixMarket: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)


class PriceResult(Result):
    """The price of one payoff: its band, mean and standard deviation, and in `prices` that of each draw."""

    main_table = "curves"
    tables = (Curves("", ("prices",)),)

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(
        self, key: Literal["T", "forward", "discount", "median", "lower", "upper", "mean", "sd"]
    ) -> float: ...
    @overload
    def __getitem__(self, key: Literal["prices"]) -> list[float]: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
