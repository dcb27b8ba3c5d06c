"""The model spec: which parameters are fixed, which have priors, and how quotes err. See docs/spec.md."""

import dataclasses
import importlib.resources
import math
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
import tomli_w

from marketron_bayes.dynamics.parameter_table import DYNAMICS, P_BLOCK, ROWS, SIGNAL, SPEC_NAMES, STAND_INS
from marketron_bayes.dynamics.params import DEFAULTS, NAMES, PHYSICAL_COUPLING
from marketron_bayes.errors import InputError
from marketron_bayes.market.options import Selection
from marketron_bayes.model.priors import Prior
from marketron_bayes.pricing.vix_law import CEILING

SPEC_VERSION = 1
MOST_BYTES = 100_000

Number = Annotated[float, pydantic.Strict(), pydantic.AllowInfNan(False)]
_kind = pydantic.Discriminator(lambda value: "table" if isinstance(value, dict | Prior) else "value")
Setting = Annotated[Annotated[Number, pydantic.Tag("value")] | Annotated[Prior, pydantic.Tag("table")], _kind]

DEFAULT_PARAMETERS = {name: Prior(**row.prior) for name, row in ROWS.items() if row.prior} | DEFAULTS


class _Table(pydantic.BaseModel, frozen=True, extra="forbid"):
    pass


class Errors(_Table, frozen=True):
    """How quoted vols differ from the model's, beyond their spreads."""

    model: Literal["correlated", "correlated_t", "gaussian", "student_t"] = "correlated"
    scale: Setting = Prior(prior="lognormal", median=0.01, sigma=1.5)
    roughness: Setting = Prior(prior="lognormal", median=0.002, sigma=1.5)
    degree: Annotated[int, pydantic.Field(ge=0, le=8)] = 6
    df: Annotated[Number, pydantic.Field(gt=2)] = 4.0

    @property
    def is_correlated(self) -> bool:
        return self.model in ("correlated", "correlated_t")

    @property
    def has_heavy_tails(self) -> bool:
        return self.model in ("correlated_t", "student_t")

    def unused(self) -> set[str]:
        """The fields that this error model ignores."""
        unused = set() if self.is_correlated else {"degree", "roughness"}
        return unused if self.has_heavy_tails else unused | {"df"}


class Vix(Errors, frozen=True):
    """The same for VIX options. `futures`, the size of the futures' errors, and `ceiling` are in index points."""

    scale: Setting = Prior(prior="lognormal", median=0.05, sigma=1.5)
    roughness: Setting = Prior(prior="lognormal", median=0.01, sigma=1.5)
    futures: Setting = Prior(prior="lognormal", median=0.3, sigma=1.5)
    ceiling: Annotated[Number, pydantic.Field(ge=50, le=1000)] = CEILING


class Physical(_Table, frozen=True):
    """What is known under the physical measure, and whether the options may update it."""

    mode: Literal["fixed", "cut", "joint", "staged"] = "fixed"
    c: Setting | None = None
    g: Setting | None = None
    ybar: Setting | None = None
    sigma_z: Setting | None = None
    rho: Setting | None = None
    fbar: Setting | None = None


def centred_prior(name: str, centre: float) -> float | Prior:
    """The shipped prior of a physical parameter around its fixed value."""
    if ROWS[name].logged:
        return Prior(prior="lognormal", median=centre, sigma=ROWS[name].spread) if centre > 0 else centre
    return Prior(prior="normal", mean=centre, sd=ROWS[name].spread)


class Spec(_Table, frozen=True):
    """A model spec. `Spec()` is the default; `load_spec` reads one from TOML or a dict.

    docs/spec.md describes the fields. A spec is immutable, and its `with_` methods return changed copies.

    Example:
        >>> import marketron_bayes as mb
        >>> spec = mb.Spec().with_parameters(rho=-0.7)
        >>> spec.parameters["rho"], spec.keeps_signal
        (-0.7, False)
    """

    version: Literal[1] = 1
    size: Number = 0.0
    parameters: dict[str, Setting] = pydantic.Field(default_factory=dict, validate_default=True)
    equilibrium: pydantic.StrictBool = False  # impose k = mu
    errors: Errors = Errors()
    vix: Vix | None = None
    physical: Physical = Physical()
    # Defaults for `load_surface`. They are written out only if there are any, as in releases that had none.
    selection: dict[str, Any] = pydantic.Field(default_factory=dict)

    @pydantic.field_validator("selection")
    @classmethod
    def _selects(cls, given: dict[str, Any]) -> dict[str, Any]:
        kinds = {field.name: type(field.default) for field in dataclasses.fields(Selection)}
        for name, value in given.items():
            if name not in kinds:
                raise ValueError(f"{name} does not select quotes; the keys are {', '.join(kinds)}")
            if type(value) not in (int, kinds[name]):
                raise ValueError(f"{name} must be a {'whole ' * (kinds[name] is int)}number, not {value!r}")
        Selection(**given)
        return given

    @pydantic.field_validator("parameters")
    @classmethod
    def _with_defaults(cls, given: dict[str, Any]) -> dict[str, Any]:
        if unknown := set(given) - set(SPEC_NAMES):
            raise ValueError(
                f"{', '.join(sorted(unknown))} is no parameter; they are {', '.join(SPEC_NAMES)}"
            )
        merged = DEFAULT_PARAMETERS | given
        for name, replaced in STAND_INS.items():
            if name in given and replaced in given:
                raise ValueError(f"give {replaced} or its stand-in {name} ({ROWS[name].label}), not both")
            merged.pop(name if replaced in given else replaced if name in merged else "", None)
        signal = [name for name in merged if STAND_INS.get(name, name) in SIGNAL]
        if not {"b2", "drive"} & set(signal):
            if idle := [name for name in signal if name in given]:
                raise ValueError(
                    f"{idle[0]} acts only while the signal is kept; give b2 too, or leave it out"
                )
            merged = {name: setting for name, setting in merged.items() if name not in signal}
        if "swing" in merged and "alpha" in merged:
            raise ValueError("with swing in place of beta, give tilt in place of alpha")
        order = sorted(merged, key=lambda name: NAMES.index(STAND_INS.get(name, name)))
        return {name: merged[name] for name in order}

    def sets(self, name: str) -> bool:
        """Whether the spec gives this parameter or its stand-in, so that it does not take another's value."""
        return name in {STAND_INS.get(given, given) for given in self.parameters}

    @property
    def keeps_signal(self) -> bool:
        """Whether the signal is a third factor of the model. Otherwise it is averaged out."""
        return self.sets("b2")

    def settings(self) -> dict[str, float | Prior]:
        """Every parameter's value or prior, with the physical mode applied and the error model's scales."""
        settings = dict(self.parameters)
        if self.equilibrium:
            del settings["k"]
        if self.sets("c_x") and self.sets("c_y"):
            settings["c"] = 0.0  # both couplings are set, so nothing reads c
        for name in self.physical_names():
            stated = getattr(self.physical, name)
            settings[name] = centred_prior(name, settings[name]) if stated is None else stated  # type: ignore[arg-type]
        for prefix, errors in (("", self.errors), ("vix_", self.vix)):
            if errors:
                settings[f"{prefix}error_scale"] = errors.scale
                settings[f"{prefix}error_roughness"] = errors.roughness if errors.is_correlated else 0.0
        return settings | ({"vix_futures_scale": self.vix.futures} if self.vix else {})

    def physical_names(self) -> tuple[str, ...]:
        """The P-block parameters that the physical mode, and not `parameters`, makes uncertain."""
        fixed = tuple(name for name in P_BLOCK if not isinstance(self.parameters[name], Prior))
        return fixed if self.physical.mode in ("cut", "joint") else ()

    @property
    def is_staged(self) -> bool:
        """Whether a long history of closes gives the dynamics."""
        return self.physical.mode == "staged"

    def cut_names(self) -> tuple[str, ...]:
        """The parameters that the options do not update."""
        return DYNAMICS if self.is_staged else self.physical_names() if self.physical.mode == "cut" else ()

    def physical_coupling(self) -> float | Prior:
        """The value or the prior of `c` under the physical measure."""
        if self.physical.c is not None:
            return self.physical.c
        return PHYSICAL_COUPLING if self.physical.mode == "fixed" else centred_prior("c", PHYSICAL_COUPLING)

    def with_physical(self, **changes: Any) -> Self:
        """A copy with these entries of `physical` changed."""
        return _validate(
            type(self), self.as_dict() | {"physical": self.as_dict()["physical"] | changes}, "The spec"
        )

    def with_vix(self, fitted: bool) -> Self:
        """A copy that has the error scales of VIX quotes if those are `fitted`, and none otherwise."""
        return self.model_copy(update={"vix": (self.vix or Vix()) if fitted else None})

    def with_parameters(self, **changes: float | Prior) -> Self:
        """A copy in which these parameters have other values or priors."""
        return self.model_copy(update={"parameters": self.parameters | changes})

    def as_dict(self) -> dict[str, Any]:
        """The spec as plain data. A `power` of 1 is left out, to match checkpoints from before that parameter."""
        omitted = {"power"} if self.parameters["power"] == 1 else set()
        return self._dumped({"parameters": omitted})

    def _dumped(self, omitted: dict[str, Any]) -> dict[str, Any]:
        return self.model_dump(
            exclude_none=True, exclude=omitted | ({} if self.selection else {"selection": True})
        )

    def to_toml(self) -> str:
        """The spec with every default written out, so that it means the same in any release."""
        return tomli_w.dumps(self._dumped({}))


def named_specs() -> dict[str, str]:
    """The text of each spec that the package ships, by name."""
    files = sorted((importlib.resources.files(__package__) / "specs").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text(encoding="utf-8") for file in files}


def load_spec(source: str | Path | dict[str, Any] | Spec | None = None) -> Spec:
    """Read a model spec, and check it.

    Args:
        source: The name of a spec that the package ships, such as `index`; a TOML file; a dict of the same shape;
            or a `Spec`. None gives the default, which is the paper's model.

    Returns:
        The spec, with the defaults filled in for whatever `source` leaves out.

    Example:
        >>> import marketron_bayes as mb
        >>> mb.load_spec("signal").keeps_signal
        True
        >>> spec = mb.load_spec({"parameters": {"rho": {"prior": "uniform", "lower": -0.9, "upper": 0.0}}})
        >>> spec.parameters["rho"].support
        (-0.9, 0.0)
    """
    if source is None or isinstance(source, Spec):
        return source or Spec()
    if isinstance(source, dict):
        return _validate(Spec, source, "The spec")
    if str(source) in named_specs() and not Path(source).is_file():
        return _validate(Spec, tomllib.loads(named_specs()[str(source)]), str(source))
    try:
        with Path(source).open("rb") as file:
            content = file.read(MOST_BYTES + 1)
        if len(content) > MOST_BYTES:
            raise InputError(f"{source} has over {MOST_BYTES:,} bytes, so it is no spec. Check the path.")
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        if not (table := _parsed(content.decode(encoding, errors="replace"), str(source))):
            raise InputError(
                f"The spec {source} is empty. Save your settings in it, or omit it for the default."
            )
        return _validate(Spec, table, str(source))
    except OSError as error:
        raise InputError(
            f"Cannot read the spec {source}: {error.strerror}. Check the path, or name one of "
            f"{', '.join(named_specs())}."
        ) from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{source} is not valid TOML: {error}. Start from what `marketron-bayes models default` prints."
        ) from error


def parse_setting(text: str, flag: str) -> float | Prior:
    """A number or a prior, written as in a spec: `0.9`, or `prior="normal", mean=0.9, sd=0.2`."""
    value = text if "=" not in text or text.lstrip().startswith("{") else f"{{{text}}}"
    try:
        return _validate(Physical, _parsed(f"c = {value}", flag), flag).c
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{flag} takes a number, or a prior such as 'prior=\"normal\", mean=0.1, sd=0.02'; not {text!r}."
        ) from error


def _parsed(text: str, origin: str) -> dict[str, Any]:
    """TOML whose nesting cannot exhaust the parser, which recurses on brackets and is quadratic in dotted keys."""
    deep = InputError(f"{origin} is nested far deeper than any spec. Check that it is the right file.")
    if re.search(r"(\.[^.\n]*){200}", text):
        raise deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise deep from None


def _validate(table: type[pydantic.BaseModel], content: dict[str, Any], origin: str) -> Any:
    version = content.get("version", SPEC_VERSION)
    if isinstance(version, int | float) and SPEC_VERSION < version < math.inf:
        raise InputError(
            f"{origin} has version {version}; this release reads {SPEC_VERSION}. Upgrade marketron-bayes."
        )
    try:
        return table.model_validate(content)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part) for part in first["loc"] if part not in ("value", "table"))
        problem = {
            "extra_forbidden": "no such key; model parameters belong under [parameters]",
            "float_type": 'expected a number, or a prior such as { prior = "uniform", lower = 0, upper = 1 }',
        }.get(first["type"], first["msg"].removeprefix("Value error, "))
        raise InputError(f"{origin}, at {place}: {problem}. See `marketron-bayes models default`.") from error
