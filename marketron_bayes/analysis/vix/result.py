"""What `vix_effect` returns, and the model's VIX beside the market's. docs/vix.md explains each key."""

from typing import Any, Literal, TypedDict, overload

from marketron_bayes.runs.result_tables import Rows
from marketron_bayes.runs.results import Band, Result


class VixFuture(Band):
    """The model's band beside the `market` price."""

    expiry: str
    T: float
    market: float


class VixOption(Band):
    """The band of the model's implied vol beside the quote."""

    expiry: str
    T: float
    strike: float
    log_moneyness: float
    iv: float
    iv_bid: float
    iv_ask: float


class VixTables(TypedDict):
    futures: list[VixFuture]
    smiles: list[VixOption]


class Ceiling(TypedDict):
    """The level at which the model's VIX is capped, and what doubling that would change."""

    level: float
    futures_change: float
    change_vol_points: float


class VixMarket(VixTables):
    vix_futures_rmse: float
    vix_rmse_vol_points: float
    ceiling: Ceiling
    futures_pricing_error: float
    pricing_error_vol_points: float


class ParameterChange(TypedDict):
    """One parameter's posterior without the VIX's quotes, and with them."""

    index_alone: Band
    both: Band
    width_ratio: float
    shift_sds: float


class FitErrors(TypedDict):
    rmse_vol_points: float
    vix_futures_rmse: float
    vix_rmse_vol_points: float


class Fits(TypedDict):
    index_alone: FitErrors
    both: FitErrors


class VixEffectResult(Result):
    """What the VIX's quotes added to each parameter, and what they cost the fit of the index's."""

    analysis = "vix_effect"
    main_table = "parameters"
    tables = (Rows("parameters"), Rows("fits"), Rows("index_alone.futures"), Rows("index_alone.smiles"))

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["parameters"]) -> dict[str, ParameterChange]: ...
    @overload
    def __getitem__(self, key: Literal["fits"]) -> Fits: ...
    @overload
    def __getitem__(self, key: Literal["ceiling"]) -> Ceiling: ...
    @overload
    def __getitem__(self, key: Literal["index_alone"]) -> VixTables: ...
    @overload
    def __getitem__(self, key: Literal["max_r_hat"]) -> float: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
