"""What `prior_check`, `check`, `score` and `compare` return. docs/checks.md explains each key."""

from typing import Any, Literal, NotRequired, TypedDict, overload

from marketron_bayes.runs.result_tables import Curves, Rows
from marketron_bayes.runs.results import BAND_KEYS, Band, CurveBand, Result


class PriorPredictive(CurveBand):
    """The prior's band at each quote, and the share of the quotes that it holds."""

    coverage: float


class PowerScaling(TypedDict):
    """How far one marginal moves when the prior, or the likelihood, is raised to a power near 1."""

    prior: float
    likelihood: float
    finding: str
    prior_own_units: NotRequired[float]
    likelihood_own_units: NotRequired[float]


class LeaveOneOut(TypedDict):
    elpd: float
    se: float
    unreliable_quotes: int
    pointwise: list[float]


class LeftOutExpiry(TypedDict):
    T: float
    rmse_vol_points: float
    coverage: float
    pareto_k: float


class LeftOutExpiries(TypedDict):
    rmse_vol_points: float
    coverage: float
    expiries: list[LeftOutExpiry]


class Pull(TypedDict):
    """Where the options would move a physical parameter, and by how many standard deviations of its prior."""

    centre: float
    pulled_to: float
    sds: float


class FitWithRhoFree(TypedDict):
    least_squares_rmse: float
    rho: float


class PhysicalConflict(TypedDict):
    least_squares_rmse: float
    pull: dict[str, Pull]
    rho_free: NotRequired[FitWithRhoFree]
    warnings: list[str]


class HestonFit(TypedDict):
    parameters: dict[str, float]
    rmse_vol_points: float
    vols: list[float]


class Scores(TypedDict):
    """How well some quotes were predicted. Errors are the model's posterior mean less the mid, in vol points."""

    quotes: int
    rmse_vol_points: float
    mean_error_vol_points: float
    heston_rmse_vol_points: float | None
    coverage: float  # of the 90% predictive interval
    half_width_vol_points: float  # of that interval
    log_density: float  # the mean over quotes, per vol point


class ExpiryScores(Scores):
    expiry: str
    T: float
    maturity: Literal["shorter", "within", "longer"]  # against the fitted expiries


class PredictedQuotes(CurveBand):
    """For each quote, the predictive band of its vol, and the model's posterior mean."""

    T: list[float]
    strike: list[float]
    log_moneyness: list[float]
    iv: list[float]
    model: list[float]
    log_density: list[float]
    heston: NotRequired[list[float]]


class RefittedState(TypedDict):
    """Medians over the draws. A least-squares fit gives the new state no interval."""

    fitted: float
    refitted: float


class ScoreResult(Result):
    """A run's scores on quotes that it has not seen. `state` is empty unless today's state was refitted."""

    analysis = "score"
    main_table = "expiries"
    tables = (
        Rows("expiries"),
        Curves(
            "predictions",
            ("T", "strike", "log_moneyness", "iv", "model", *BAND_KEYS, "log_density", "heston"),
        ),
        Rows("state"),
    )

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["quoted_at", "source"]) -> str: ...
    @overload
    def __getitem__(self, key: Literal["draws"]) -> int: ...
    @overload
    def __getitem__(self, key: Literal["pricing_error_bp"]) -> float: ...
    @overload
    def __getitem__(self, key: Literal["overall"]) -> Scores: ...
    @overload
    def __getitem__(self, key: Literal["expiries"]) -> list[ExpiryScores]: ...
    @overload
    def __getitem__(self, key: Literal["predictions"]) -> PredictedQuotes: ...
    @overload
    def __getitem__(self, key: Literal["state"]) -> dict[str, RefittedState]: ...
    @overload
    def __getitem__(self, key: Literal["heston"]) -> dict[str, float] | None: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)


class LongerExpiries(TypedDict):
    """The scores on the longer expiries of the run's own chain, under the same keys as in a `ScoreResult`."""

    draws: int
    pricing_error_bp: float
    overall: Scores
    expiries: list[ExpiryScores]
    predictions: PredictedQuotes


class CheckResult(Result):
    """The checks of one run. `heston` is None without QuantLib, and `longer_expiries` is absent without such quotes."""

    analysis = "checks"
    tables = (
        Curves("prior_predictive", BAND_KEYS),
        Rows("power_scaling"),
        Curves("loo", ("pointwise",)),
        Rows("left_out_expiries.expiries"),
        Rows("physical_conflict.pull"),
        Curves("heston", ("vols",)),
        *(table.within("longer_expiries") for table in ScoreResult.tables),
    )

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["prior_predictive"]) -> PriorPredictive: ...
    @overload
    def __getitem__(self, key: Literal["power_scaling"]) -> dict[str, PowerScaling]: ...
    @overload
    def __getitem__(self, key: Literal["loo"]) -> LeaveOneOut: ...
    @overload
    def __getitem__(self, key: Literal["left_out_expiries"]) -> LeftOutExpiries: ...
    @overload
    def __getitem__(self, key: Literal["physical_conflict"]) -> PhysicalConflict: ...
    @overload
    def __getitem__(self, key: Literal["heston"]) -> HestonFit | None: ...
    @overload
    def __getitem__(self, key: Literal["longer_expiries"]) -> LongerExpiries: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)


class PriorFeature(Band):
    """One feature of a surface, in vol points: its band and its draws under the prior, and the market's value."""

    market: float
    share_below_market: float
    draws: list[float]


class PriorQuotes(CurveBand):
    """For each quote, the prior predictive band of its vol, and the quartiles."""

    expiry: list[str]
    T: list[float]
    strike: list[float]
    log_moneyness: list[float]
    iv: list[float]
    lower_quartile: list[float]
    upper_quartile: list[float]


class PriorCheckResult(Result):
    """The surfaces that a spec's priors predict, beside the market's."""

    main_table = "features"
    tables = (
        Rows("features", curves=("draws",)),
        Curves(
            "prior_quotes",
            ("expiry", "T", "strike", "log_moneyness", "iv", *BAND_KEYS, "lower_quartile", "upper_quartile"),
        ),
    )

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["coverage"]) -> float: ...
    @overload
    def __getitem__(self, key: Literal["features"]) -> dict[str, PriorFeature]: ...
    @overload
    def __getitem__(self, key: Literal["prior_quotes"]) -> PriorQuotes: ...
    @overload
    def __getitem__(self, key: Literal["sharpe_ratio"]) -> Band: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)


class ComparedRun(TypedDict):
    run: str
    parameters: int
    log_evidence: float | None
    elpd_loo: float
    elpd_difference: float
    difference_se: float
    rmse_vol_points: float
    left_out_rmse: float


class NestedComparison(TypedDict):
    """What a `run` gains `over` one with fewer free parameters."""

    run: str
    over: str
    frees: list[str]
    also_changes: str
    rmse_gain: float
    left_out_gain: float
    log_evidence_gain: float | None


class CompareResult(Result):
    """Runs of the same quotes, best first."""

    main_table = "runs"
    tables = (Rows("runs"), Rows("freedoms", curves=("frees",)))

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["ranked_by"]) -> Literal["log_evidence", "elpd_loo"]: ...
    @overload
    def __getitem__(self, key: Literal["runs"]) -> list[ComparedRun]: ...
    @overload
    def __getitem__(self, key: Literal["freedoms"]) -> list[NestedComparison]: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
