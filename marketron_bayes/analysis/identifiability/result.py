"""What `identify` and `identify_at` return. docs/analyses.md explains each key."""

from typing import Any, Literal, NotRequired, TypedDict, overload

from marketron_bayes.runs.result_tables import ByMode, Curves, Rows, Table
from marketron_bayes.runs.results import Band, CurveBand, Result


class Contraction(Band):
    """What the data did to one parameter's prior."""

    label: Literal["identified", "weak", "at a bound", "prior-dominated", "unknown prior"]
    contraction: float
    information_gain_bits: float
    cut: bool


class Combination(TypedDict):
    """A principal axis of the posterior, in coordinates in which every prior is standard normal."""

    width: float
    kind: Literal["stiff", "sloppy"]
    combination: str
    vector: dict[str, float]


class Spectrum(TypedDict):
    """The Gauss-Newton matrix of a block of parameters. The last three keys need a posterior."""

    parameters: list[str]
    coordinates: list[str]
    eigenvalues: list[float]
    resolved: list[bool]
    eigenvectors: list[list[float]]
    leading: list[str]
    widths: list[float]
    eigenvalue_band: NotRequired[CurveBand]
    width_band: NotRequired[CurveBand]
    posterior_widths: NotRequired[list[float | None]]


class Spectra(TypedDict):
    q_block: Spectrum
    nine: Spectrum


class Profile(TypedDict):
    """A profile likelihood. An end of its 90% interval is None where the likelihood sets no limit."""

    grid: list[float]
    rise: list[float]
    lower: float | None
    upper: float | None
    logged: bool


class Geodesic(TypedDict):
    """The path of the manifold boundary approximation method."""

    ending: str
    arc: list[float]
    distance: list[float]
    path: list[list[float]]
    direction: list[float]
    step_check: float
    coordinates: list[str]
    limit: dict[str, str]
    end: dict[str, float]


class IdentifyResult(Result):
    """What the data determine. That of `identify_at` has only `gauss_newton`, and any `profiles` and `mbam`."""

    analysis = "identify"
    main_table = "parameters"
    tables = (
        Rows("parameters"),
        ByMode("parameters_by_mode", Rows("")),
        Rows("combinations"),
        Curves(
            "gauss_newton.*",
            ("parameters", "coordinates", "widths", "width_band", "posterior_widths"),
            name="widths",
        ),
        Curves(
            "gauss_newton.*",
            ("eigenvalues", "resolved", "eigenvectors", "leading", "eigenvalue_band"),
            matrix_labels="coordinates",
        ),
        Rows("profiles", curves=("grid", "rise")),
        Curves("mbam", ("arc", "distance", "path"), matrix_labels="coordinates"),
        Table("mbam.direction"),
    )

    @overload  # type: ignore[override]
    def __getitem__(self, key: Literal["conclusion", "warnings"]) -> list[str]: ...
    @overload
    def __getitem__(self, key: Literal["mode"]) -> int: ...
    @overload
    def __getitem__(self, key: Literal["parameters"]) -> dict[str, Contraction]: ...
    @overload
    def __getitem__(self, key: Literal["parameters_by_mode"]) -> list[dict[str, Contraction]]: ...
    @overload
    def __getitem__(self, key: Literal["combinations"]) -> list[Combination]: ...
    @overload
    def __getitem__(self, key: Literal["gauss_newton"]) -> Spectra: ...
    @overload
    def __getitem__(self, key: Literal["profiles"]) -> dict[str, Profile]: ...
    @overload
    def __getitem__(self, key: Literal["mbam"]) -> Geodesic: ...
    @overload
    def __getitem__(self, key: Literal["origins"]) -> dict[str, str]: ...
    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key)
