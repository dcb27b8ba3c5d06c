"""What the quotes determine: from the posterior, and from the likelihood's curvature at its optimum."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from marketron_bayes.analysis.identifiability import contraction, local, spectrum
from marketron_bayes.analysis.identifiability.result import IdentifyResult
from marketron_bayes.analysis.origins import attributed
from marketron_bayes.analysis.words import listing
from marketron_bayes.dynamics.parameter_table import FOLLOWS, SIGNAL, STAND_INS
from marketron_bayes.dynamics.params import NAMES, Params, among
from marketron_bayes.dynamics.reduction import NINE
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import admissible_settings
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing.audit import surface_pricer
from marketron_bayes.runs.draws import Draws, band, modes_of
from marketron_bayes.runs.stored import Calibration, keep
from marketron_bayes.runtime import cache_compiled_code
from marketron_bayes.sampling.modes import climb
from marketron_bayes.storage import plain

BAND_DRAWS = 20  # The spectrum's bands are taken over this many posterior draws.
WIDTH_RATIO_LIMIT = 2.0  # Local and posterior widths that differ by more than this factor are pointed out.


def identify(
    run: Calibration, *, profiles: bool = False, mbam: bool = False, mode: int = 1
) -> IdentifyResult:
    """What the data do and do not determine. The result joins `run.analyses`; docs/analyses.md describes it.

    Args:
        run: A calibration.
        profiles: Add the profile likelihood of each parameter that the options update.
        mbam: Add the geodesic of the manifold boundary approximation method, over those parameters.
        mode: Which mode to analyse, counting from 1 by weight.

    Returns:
        Under `parameters`, each one's interval, contraction and label. `combinations` holds the posterior's principal
        axes, `gauss_newton` the local spectra, and `conclusion` and `warnings` the same in words.

    Example:
        >>> import marketron_bayes as mb
        >>> found = mb.identify(mb.load_run("my-run"))
        >>> [found["parameters"][name]["label"] for name in ("sigma0", "k")]
        ['identified', 'prior-dominated']
    """
    cache_compiled_code()
    modes = modes_of(run)
    if not 1 <= mode <= len(modes):
        raise InputError(f"--mode must be from 1 to {len(modes)} for this run, not {mode}.")
    draws, tables = modes[mode - 1], [contraction.parameter_table(each) for each in modes]
    local_model = _at_optimum(draws)
    result: dict[str, Any] = {
        "mode": mode,
        "parameters": tables[mode - 1],
        "parameters_by_mode": tables,
        "combinations": contraction.combinations(draws),
        "gauss_newton": _with_bands(local_model, draws),
    }
    earlier = run.analyses.get("identify", {})
    result |= {
        key: earlier[key] for key in ("profiles", "mbam") if key in earlier and earlier["mode"] == mode
    }
    sampled = draws.space.names[draws.space.cut : draws.space.n_forward]
    updated = tuple(name if name == "tilt" else STAND_INS.get(name, name) for name in sampled)
    if profiles:
        priors = {
            name: prior for name, prior in admissible_settings(run.spec).items() if isinstance(prior, Prior)
        }
        result["profiles"] = local_model.profiles(
            updated, {name: prior.support for name, prior in priors.items()}
        )
    if mbam:
        result["mbam"] = local_model.mbam(tuple("alpha" if name == "tilt" else name for name in updated))
    conclusion, warnings = local.in_words(result)
    if run.vix:
        warnings.append(
            "The spectra, local widths and profiles are those of the index's options alone. The labels and the "
            "posterior's widths include the VIX's quotes."
        )
    if len(modes) > 1:
        warnings.append(
            f"This describes mode {mode} of {len(modes)}, with weight {draws.facts['weight']:.1%}."
        )
    stiff, sloppy = result["combinations"][0], result["combinations"][-1]
    opening = (
        f"{contraction.in_words(result['parameters'])} With each prior scaled to a standard normal, the best "
        f"determined combination, {stiff['combination']}, keeps {stiff['width']:.0%} of its prior width. The worst "
        f"determined, {sloppy['combination']}, keeps {sloppy['width']:.0%}."
    )
    conclusion.insert(1, _disagreements(result["gauss_newton"]["q_block"]))
    return keep(
        run,
        IdentifyResult,
        attributed({"conclusion": [opening, *conclusion], "warnings": warnings} | result, draws.space),
    )


def _at_optimum(draws: Draws) -> local.LocalModel:
    """The residuals around this mode's optimum, with any cut parameters at their priors' medians."""
    problem, space = draws.coarse, draws.space
    start = np.where(np.arange(len(space.names)) < space.cut, 0.0, draws.best())
    values = space.values(climb(problem.target, start, slice(space.cut, space.n_forward), problem.coarse()))
    errors, level = problem.errors.of_quotes, problem.refinement
    second_level = draws.facts["refinement"] if draws.facts["refinement"] > level else 1 - level
    return local.LocalModel(
        values=among(values),
        independent={name for name in FOLLOWS if problem.spec.sets(name)}
        | (set() if problem.spec.equilibrium else {"k"}),
        freed=tuple(name for name in space.reported() if name in ("y_0", "power", *SIGNAL)),
        pricer=problem.pricer,
        second_pricer=Problem(draws.run.surface, problem.spec, second_level).pricer,
        whitener=(errors.design / np.sqrt(errors.variance(values))[:, None])[errors.smooth > 0],
        quotes=problem.errors.iv,
    )


def _with_bands(local_model: local.LocalModel, draws: Draws) -> dict[str, Any]:
    """The spectra at the optimum, with their bands over draws and the posterior's widths."""
    spectra, points = local_model.spectra(), draws.flat(BAND_DRAWS)
    # The bands span orders of magnitude, beside which the coarsest grid's error is small.
    pricer = draws.coarsest.pricer
    jacobians = in_threads(
        lambda row: dataclasses.replace(
            local_model, values={name: column[row] for name, column in among(points).items()}
        ).jacobians(pricer),
        range(len(points["mu"])),
    )
    for block, entry in spectra.items():
        eigenvalues, _, widths = zip(*(spectrum.decompose(each[block]) for each in jacobians), strict=True)
        chart = local_model.chart(entry["parameters"])
        entry["eigenvalue_band"], entry["width_band"] = band(np.array(eigenvalues)), band(np.array(widths))
        entry["posterior_widths"] = [
            chart.coordinate(name, draws.values[name]).std() if name in draws.space.reported() else None
            for name in chart.names
        ]
    return spectra


def _disagreements(block: dict[str, Any]) -> str:
    """In words, where the widths from the local curvature differ from the posterior's."""
    rows = zip(block["parameters"], block["widths"], block["posterior_widths"], strict=True)
    ratios = {name: width / posterior for name, width, posterior in rows if posterior}
    wider = [name for name, ratio in ratios.items() if ratio > WIDTH_RATIO_LIMIT]
    narrower = [name for name, ratio in ratios.items() if ratio < 1 / WIDTH_RATIO_LIMIT]
    sentences = []
    if wider:
        sentences.append(
            f"For {listing(wider)} the local width is over twice the posterior's: there a prior, a bound "
            "or the model's curvature narrows the posterior, not the slope of the fit."
        )
    if narrower:
        sentences.append(
            f"For {listing(narrower)} the local width is under half the posterior's, and overstates "
            "what is known."
        )
    return " ".join(sentences) or "The local and the posterior widths agree within a factor of two."


def identify_at(
    params: Params,
    surface: Surface,
    *,
    noise: float = 0.001,
    parameters: Sequence[str] = NINE,
    profiles: bool = False,
    mbam: bool = False,
) -> IdentifyResult:
    """The local analyses at a parameter point, with no run.

    Args:
        params: The point. Its own vols stand for the data.
        surface: Gives the strikes and maturities, and the scale of the pricer's grid.
        noise: The standard deviation of independent errors in vol.
        parameters: Which vary in the profiles and along the geodesic.
        profiles: Add profile likelihoods. They profile the tilt in place of `alpha`.
        mbam: Add the geodesic.

    Returns:
        `gauss_newton`, any `profiles` and `mbam`, and a `conclusion` and `warnings`, all as from `identify`.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> found = mb.identify_at(p, mb.load_run("my-run").surface)
        >>> spectrum = found["gauss_newton"]["nine"]
        >>> spectrum["eigenvalues"][0] / spectrum["eigenvalues"][-1] > 1e6  # some directions barely move prices
        True
    """
    cache_compiled_code()
    if unknown := set(parameters) - set(NAMES):
        raise InputError(f"{', '.join(sorted(unknown))} is no parameter. Choose among {', '.join(NAMES)}.")
    if not noise > 0:
        raise InputError(f"--noise must be a positive vol, such as 0.001, not {noise}.")
    pricer, other = (surface_pricer(surface, refinement=level) for level in (1, 2))
    local_model = local.LocalModel(
        values=among({name: params.value(name) for name in NAMES if params.has_signal or name not in SIGNAL}),
        independent={name for name in (*FOLLOWS, "k") if getattr(params, name) is not None},
        pricer=pricer,
        second_pricer=other,
        whitener=np.eye(len(surface)) / noise,
        quotes=np.asarray(pricer(params)),
        freed=(("power",) if params.power != 1 else ()) + (SIGNAL if params.has_signal else ()),
    )
    result: dict[str, Any] = {"gauss_newton": local_model.spectra()}
    if profiles:
        result["profiles"] = local_model.profiles(
            tuple("tilt" if name == "alpha" else name for name in parameters), {}
        )
    if mbam:
        result["mbam"] = local_model.mbam(tuple(parameters))
    conclusion, warnings = local.in_words(result)
    return IdentifyResult(plain({"conclusion": conclusion, "warnings": warnings} | result))
