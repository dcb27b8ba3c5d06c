"""What `wedge` returns. docs/wedge.md explains each key."""

from typing import Any, Literal, TypedDict, overload

from marketron_bayes.runs.result_tables import ByMode, Curves, Rows
from marketron_bayes.runs.results import BAND_KEYS, Band, CurveBand, Result


class CurveSides(TypedDict):
    """A curve under each measure, and the option-implied one less the physical one."""

    option_implied: CurveBand
    physical: CurveBand
    difference: CurveBand


class VariancePremium(CurveSides):
    """Expected annual variances up to each of the terms `t`."""

    t: list[float]
    probability_positive: list[float]
    monte_carlo_error: list[float]
    crash_share: list[float]
    at_30_days: dict[str, Band]  # in vol points
    chain_vix: float | None


_SIDES = ("option_implied", "physical", "difference")


class WedgeResult(Result):
    """Its own band is the paper's wedge in the market price of risk, at the times `t`."""

    analysis = "wedge"
    main_table = "curves"
    tables = (
        Curves(
            "",
            (
                "t",
                *BAND_KEYS,
                "option_implied",
                "physical",
                "probability_positive",
                "probability_negative",
                "posterior_sd",
                "monte_carlo_error",
                "physical_variance_share",
            ),
        ),
        Rows("physical_flow"),
        Rows("rests_on"),
        Curves(
            "variance_premium", ("t", *_SIDES, "probability_positive", "monte_carlo_error", "crash_share")
        ),
        Rows("variance_premium.at_30_days"),
        ByMode("y_component_by_mode", Curves("", _SIDES, axis="t")),
        ByMode("theta_component_by_mode", Curves("", _SIDES, axis="t")),
    )

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["t", "median", "lower", "upper"]) -> list[float]: ...
    @overload
    def __getitem__(self, key: Literal["option_implied", "physical"]) -> CurveBand: ...
    @overload
    def __getitem__(self, key: Literal["probability_positive", "probability_negative"]) -> list[float]: ...
    @overload
    def __getitem__(
        self, key: Literal["posterior_sd", "monte_carlo_error", "physical_variance_share"]
    ) -> list[float]: ...
    @overload
    def __getitem__(
        self, key: Literal["paths_left_out", "excess_return", "implausible_sharpe"]
    ) -> dict[str, float]: ...
    @overload
    def __getitem__(self, key: Literal["physical_flow"]) -> dict[str, Band]: ...
    @overload
    def __getitem__(self, key: Literal["physical_source"]) -> Literal["assumed", "closes", "joint"]: ...
    @overload
    def __getitem__(self, key: Literal["rests_on"]) -> dict[str, dict[str, str]]: ...
    @overload
    def __getitem__(self, key: Literal["variance_premium"]) -> VariancePremium: ...
    @overload
    def __getitem__(
        self, key: Literal["y_component_by_mode", "theta_component_by_mode"]
    ) -> list[CurveSides]: ...
    @overload
    def __getitem__(self, key: Literal["origins"]) -> dict[str, str]: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
