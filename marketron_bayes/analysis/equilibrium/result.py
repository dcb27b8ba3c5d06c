"""What `equilibrium` returns, and its pooled form in a batch. docs/equilibrium.md explains each key."""

from typing import Any, Literal, TypedDict, overload

from marketron_bayes.runs.result_tables import Curves, Rows, Table
from marketron_bayes.runs.results import Band, CurveBand, Result

Verdict = Literal["equilibrium", "driven", "undetermined"]


class PriorSensitivity(TypedDict):
    """The Bayes factor when the priors of both rates are `width` times as wide."""

    width: float
    bayes_factor_equal: float


class RatioHistogram(TypedDict):
    """The densities of log(k / mu)."""

    edges: list[float]
    posterior: list[float]
    prior: list[float]


class Langevin(TypedDict):
    """The effective potential runs along `x`, and the other curves along `lag`."""

    lag: list[float]
    x: list[float]
    theta_hat: float
    extra_modes: list[list[float]]
    kernel: CurveBand
    kernel_decay: CurveBand
    forcing_autocovariance: CurveBand
    forcing_decay: CurveBand
    effective_potential: CurveBand


class Amplitude(TypedDict):
    """The forcing's autocovariance, divided by the temperature times the memory kernel."""

    verdict: Literal["holds", "violated", "undetermined"]
    ratio: Band
    absolute_ratio: Band
    probability_near_one: float
    prior_probability_near_one: float
    lag: list[float]
    ratio_by_lag: CurveBand


class LogBayesFactors(TypedDict):
    """For the signal against none, and for k = mu against two rates, each with its Monte Carlo error."""

    log_bayes_factor_signal: float
    log_bayes_factor_signal_error: float
    log_bayes_factor_equal: float
    log_bayes_factor_error: float


class EvidenceByDegree(LogBayesFactors):
    """The options' evidence under one degree of the error model."""

    degree: int
    bayes_factor_equal: float
    signal_wanted: bool
    verdict: Verdict


class EvidenceByTails(LogBayesFactors):
    """The closes' evidence under one distribution of returns."""

    returns: str
    signal_wanted: bool
    verdict: Verdict


class Period(TypedDict):
    start: str
    until: str
    years: float


class EvidenceOfPeriod(Period, LogBayesFactors):
    """The evidence of a part of the closes under one distribution of returns."""

    returns: str


class History(Period):
    returns: int  # how many


class Rate(Band):
    contraction: float
    label: str


class OptionsTest(TypedDict, total=False):
    """The options' result beside the closes'. If the spec cannot test k = mu, it ends at `untestable`."""

    conclusion: list[str]
    warnings: list[str]
    verdict: Verdict
    source: Literal["options"]
    untestable: bool
    bayes_factor_equal: float
    log_bayes_factor_equal: float
    log_bayes_factor_error: float
    estimator: str
    prior_dominated: list[str]
    log_ratio: Band
    tolerance: float
    probability_practically_equal: float
    prior_probability_practically_equal: float
    histogram: RatioHistogram
    prior_sensitivity: list[PriorSensitivity]
    langevin: Langevin
    signal_wanted: bool
    degrees: list[EvidenceByDegree]
    misfit: list[list[float]]
    amplitude: Amplitude
    origins: dict[str, str]


_OPTIONS_TABLES = (
    Curves("", ("misfit",)),
    Rows("prior_sensitivity"),
    Curves("histogram", ("edges", "posterior", "prior")),
    Curves("langevin", ("x", "effective_potential"), name="potential"),
    Curves("langevin", ("lag", "kernel", "kernel_decay", "forcing_autocovariance", "forcing_decay")),
    Table("langevin.extra_modes"),
    Curves("amplitude", ("lag", "ratio_by_lag")),
    Rows("degrees"),
)
CLOSES_TABLES = tuple(map(Rows, ("rates", "time_scales_in_days", "tails", "halves", "by_length")))


class EquilibriumResult(Result):
    """The test of k = mu.

    `signal_wanted` and `amplitude` need a model that keeps the signal, and `degrees` and `misfit` the options' evidence
    under such a model. The keys from `history` on are there if the `source` is the closes.
    """

    analysis = "equilibrium"
    tables = (*_OPTIONS_TABLES, *CLOSES_TABLES, *(table.within("options") for table in _OPTIONS_TABLES))

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["verdict"]) -> Verdict: ...
    @overload
    def __getitem__(self, key: Literal["source"]) -> Literal["options", "closes"]: ...
    @overload
    def __getitem__(
        self, key: Literal["bayes_factor_equal", "log_bayes_factor_equal", "log_bayes_factor_error"]
    ) -> float: ...
    @overload
    def __getitem__(self, key: Literal["estimator"]) -> str: ...
    @overload
    def __getitem__(self, key: Literal["prior_dominated"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["log_ratio"]) -> Band: ...
    @overload
    def __getitem__(
        self,
        key: Literal["tolerance", "probability_practically_equal", "prior_probability_practically_equal"],
    ) -> float: ...
    @overload
    def __getitem__(self, key: Literal["histogram"]) -> RatioHistogram: ...
    @overload
    def __getitem__(self, key: Literal["prior_sensitivity"]) -> list[PriorSensitivity]: ...
    @overload
    def __getitem__(self, key: Literal["langevin"]) -> Langevin: ...
    @overload
    def __getitem__(self, key: Literal["origins"]) -> dict[str, str]: ...
    @overload
    def __getitem__(self, key: Literal["signal_wanted"]) -> bool: ...
    @overload
    def __getitem__(self, key: Literal["amplitude"]) -> Amplitude: ...
    @overload
    def __getitem__(self, key: Literal["degrees"]) -> list[EvidenceByDegree]: ...
    @overload
    def __getitem__(self, key: Literal["misfit"]) -> list[list[float]]: ...
    @overload
    def __getitem__(self, key: Literal["history"]) -> History: ...
    @overload
    def __getitem__(self, key: Literal["years_lacking"]) -> float: ...
    @overload
    def __getitem__(self, key: Literal["rates"]) -> dict[str, Rate]: ...
    @overload
    def __getitem__(self, key: Literal["time_scales_in_days"]) -> dict[str, Band]: ...
    @overload
    def __getitem__(self, key: Literal["seed"]) -> int: ...
    @overload
    def __getitem__(self, key: Literal["tails"]) -> list[EvidenceByTails]: ...
    @overload
    def __getitem__(self, key: Literal["halves", "by_length"]) -> list[EvidenceOfPeriod]: ...
    @overload
    def __getitem__(self, key: Literal["options"]) -> OptionsTest: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)


class PooledEquilibriumResult(Result):
    """The options' evidence on k = mu over the dates of a batch."""

    main_table = "curves"
    tables = (Curves("", ("dates", "correlations")), Rows("degrees"))

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["verdict"]) -> Verdict: ...
    @overload
    def __getitem__(self, key: Literal["signal_wanted"]) -> bool: ...
    @overload
    def __getitem__(self, key: Literal["degrees"]) -> list[EvidenceByDegree]: ...
    @overload
    def __getitem__(self, key: Literal["dates", "prior_dominated_dates"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["effective_dates"]) -> float: ...
    @overload
    def __getitem__(self, key: Literal["correlations"]) -> list[list[float]]: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
