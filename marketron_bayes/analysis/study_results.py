"""What the studies `batch` and `sbc` return. docs/batch.md explains each key."""

from typing import Any, Literal, NotRequired, TypedDict, overload

import pandas as pd

from marketron_bayes.analysis.equilibrium.result import (
    CLOSES_TABLES,
    EvidenceByTails,
    EvidenceOfPeriod,
    History,
    PooledEquilibriumResult,
    Verdict,
)
from marketron_bayes.runs.result_tables import Rows, Table
from marketron_bayes.runs.results import Band, Result

# This form of TypedDict allows keys with spaces. A date that failed has only `date`, `status` and `message`.
DateStatus = TypedDict(
    "DateStatus",
    {
        "date": str,
        "status": Literal["converged", "unconverged", "failed"],
        "message": str,
        "quotes": NotRequired[int],
        "rmse_vol_points": NotRequired[float],
        "max_r_hat": NotRequired[float],
        "draws": NotRequired[int | None],
        "k = mu": NotRequired[str],
        "judged with": NotRequired[str],
    },
)


class SharedHistoryTest(TypedDict):
    """The test of k = mu on the closes, which all dates share."""

    conclusion: list[str]
    warnings: list[str]
    verdict: Verdict
    source: Literal["closes"]
    history: History
    tails: list[EvidenceByTails]
    halves: list[EvidenceOfPeriod]
    time_scales_in_days: dict[str, Band]
    judged_with_later_closes: list[str]


class BatchResult(Result):
    """The results through time. `equilibrium` needs a spec with the signal, and `long_history` ten years of closes."""

    main_table = "table"
    tables = (
        Rows("dates"),
        Table("table"),
        *(table.within("equilibrium") for table in PooledEquilibriumResult.tables),
        *(table.within("long_history") for table in CLOSES_TABLES),
    )

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["dates"]) -> list[DateStatus]: ...
    @overload
    def __getitem__(self, key: Literal["table"]) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, key: Literal["equilibrium"]) -> PooledEquilibriumResult: ...
    @overload
    def __getitem__(self, key: Literal["long_history"]) -> SharedHistoryTest: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)


class RankTest(TypedDict):
    """The ranks of one parameter's true values among the posterior draws, and the test of their uniformity."""

    chi_square: float
    p_value: float
    coverage_90: float
    ranks: list[int]


class SbcResult(Result):
    """The outcome of simulation-based calibration."""

    main_table = "parameters"
    tables = (Rows("parameters", curves=("ranks",)),)

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["passed"]) -> bool: ...
    @overload
    def __getitem__(self, key: Literal["p_value"]) -> float: ...
    @overload
    def __getitem__(self, key: Literal["parameters"]) -> dict[str, RankTest]: ...
    @overload
    def __getitem__(self, key: Literal["replicates", "draws", "bins"]) -> int: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
