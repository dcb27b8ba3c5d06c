"""What `wedge` returns. docs/wedge.md explains each key."""

from typing import Any, Literal, NotRequired, TypedDict, overload

from marketron_bayes.runs.result_tables import ByMode, Curves, Rows
from marketron_bayes.runs.results import BAND_KEYS, Band, CurveBand, Result

Verdict = Literal["negative", "positive", "none shows", "undetermined"]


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


class Sides(TypedDict):
    """A quantity under each measure, and the option-implied value less the physical one."""

    option_implied: Band
    physical: Band
    difference: Band


class FlowParameter(Sides):
    probability_negative: float  # of the difference
    rests_on: dict[str, str]  # by side: assumed, prior-dominated, weak or identified


class Response(CurveSides):
    """The lasting change of volatility, in vol points, if the index moves by a fraction and stays there."""

    move: list[float]


class RiskByMove(CurveBand):
    move: list[float]


class RiskAlongPaths(TypedDict):
    t: list[float]
    mean: CurveBand
    root_mean_square: CurveBand


class MemoryRisk(TypedDict):
    """The price of memory risk: the memory's physical drift less its option-implied one, due to the feedback."""

    by_move: RiskByMove
    along_paths: RiskAlongPaths


class Fit(TypedDict):
    """One way of fitting the quotes, and the wedge that it gives."""

    fit: str
    shortest: float  # the maturities that it used, in years
    longest: float
    rmse_vol_points: float
    rests_on: str  # the options' feedback
    feedback: Band  # option-implied less physical
    after_fall: Band  # likewise, in vol points


class Span(TypedDict):
    lower: float
    upper: float


class Flow(TypedDict):
    verdict: Verdict  # on the sign of the wedge in the feedback
    reasons: list[str]  # why no sign is claimed
    feedback: FlowParameter
    c_y: FlowParameter
    c_x: FlowParameter
    fbar: FlowParameter
    after_fall: Sides  # the lasting change of volatility after a fall of 10%, in vol points
    response: Response
    market: dict[str, float]  # the `spot`, and the `at_the_money_vol` at 30 days in vol points
    memory_risk: MemoryRisk
    sturdiness: list[Fit]  # the run's own fit first; empty unless both sides measure a feedback
    range: NotRequired[dict[str, Span]]  # of `feedback` and `after_fall`, over all intervals in `sturdiness`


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
        Rows("flow.after_fall"),
        Curves("flow.response", ("move", *_SIDES)),
        Curves("flow.memory_risk.by_move", ("move", *BAND_KEYS)),
        Curves("flow.memory_risk.along_paths", ("t", "mean", "root_mean_square")),
        Rows("flow.sturdiness"),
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
    def __getitem__(self, key: Literal["flow"]) -> Flow: ...
    @overload
    def __getitem__(self, key: Literal["origins"]) -> dict[str, str]: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
