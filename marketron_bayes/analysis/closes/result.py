"""What `agreement` returns. docs/physical.md explains each key."""

from typing import Any, Literal, NotRequired, TypedDict, overload

from marketron_bayes.runs.result_tables import Curves, Rows
from marketron_bayes.runs.results import Band, Result


class ComparedQuantity(TypedDict, total=False):
    """One quantity according to each source. For a joint posterior it has `closes` and the last two keys alone."""

    closes: Band
    options: Band
    options_label: str
    closes_label: str
    p_value: float
    monte_carlo_error: float
    adjusted_p_value: float | None
    verdict: Literal["conflict", "borderline", "tension", "consistent", "undetermined", "may differ"]
    options_mode: float
    joint: Band


class Histogram(TypedDict):
    """The density in each bin, from the closes, and from either the options or the joint posterior."""

    edges: list[float]
    closes: list[float]
    options: NotRequired[list[float]]
    joint: NotRequired[list[float]]


class LogLikelihoodLost(TypedDict):
    options: float
    closes: float


class OptionsRmse(TypedDict):
    alone: float
    joint: float


class AgreementResult(Result):
    """Whether options and closes give the same volatility dynamics.

    For a joint posterior it has `log_likelihood_lost` and `rmse_vol_points`, in place of `tests` and `conflicts`.
    """

    analysis = "agreement"
    main_table = "parameters"
    tables = (Rows("parameters"), Curves("histograms.*", ("edges", "options", "joint", "closes")))

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(
        self, key: Literal["verdict"]
    ) -> Literal["conflict", "borderline", "consistent", "undetermined"]: ...
    @overload
    def __getitem__(self, key: Literal["p_value", "monte_carlo_error"]) -> float | None: ...
    @overload
    def __getitem__(self, key: Literal["tests"]) -> int: ...
    @overload
    def __getitem__(self, key: Literal["conflicts"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["parameters"]) -> dict[str, ComparedQuantity]: ...
    @overload
    def __getitem__(self, key: Literal["histograms"]) -> dict[str, Histogram]: ...
    @overload
    def __getitem__(self, key: Literal["log_likelihood_lost"]) -> LogLikelihoodLost: ...
    @overload
    def __getitem__(self, key: Literal["rmse_vol_points"]) -> OptionsRmse: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
