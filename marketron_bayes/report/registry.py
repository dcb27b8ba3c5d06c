"""Every section and figure of every report, by name. The pages, `plot` and `report --figures` all read this."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

from matplotlib.figure import Figure

from marketron_bayes.analysis.checks.result import CheckResult, PriorCheckResult, ScoreResult
from marketron_bayes.analysis.closes.result import AgreementResult
from marketron_bayes.analysis.equilibrium.result import EquilibriumResult
from marketron_bayes.analysis.identifiability.result import IdentifyResult
from marketron_bayes.analysis.prediction.result import PredictResult
from marketron_bayes.analysis.study_results import BatchResult, SbcResult
from marketron_bayes.analysis.vix.result import VixEffectResult
from marketron_bayes.analysis.wedge.result import WedgeResult
from marketron_bayes.report import (
    answers,
    closes_page,
    flow_page,
    long_history_page,
    physical_page,
    prior_page,
    run_page,
    score_page,
    sections,
    vix_page,
)
from marketron_bayes.report.figures import (
    analysis_figures,
    fit_figures,
    flow_figures,
    posterior_figures,
    study_figures,
)
from marketron_bayes.report.page import Section
from marketron_bayes.report.sections import analysis
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runs.results import Result
from marketron_bayes.runs.stored import Calibration, PhysicalEstimate, Stored

Subject = Stored | Result  # a run, or a result by itself


class Plot(NamedTuple):
    """One figure.

    Attributes:
        caption: Stands under it in the report.
        draw: Draws it. As `takes` says, it is given the part's source, one mode's `Draws`, or the source and its run.
        when: Whether a source has this figure: a test, or the optional key of a result that holds its data.
    """

    caption: str
    draw: Callable[..., Figure]
    when: str | Callable[[Any], bool] = lambda _: True
    takes: Literal["source", "mode", "source and run"] = "source"


class Part(NamedTuple):
    """A section with its figures, drawn from one source: a run, or a result.

    Attributes:
        section: Makes the words and tables from the source. It is None where the part has only figures.
        figures: By the names that `plot` takes.
        of: The class of the source. Within a run, a result is the analysis that has the part's name.
        answer: A question in the report's opening, and what gives the line that answers it.
        when: Whether a run has this part, if the source is the run; and whether its opening has the `answer`.
    """

    section: Callable[[Any], Section] | None
    figures: Mapping[str, Plot] = {}
    of: type[Stored] | type[Result] = Result
    answer: tuple[str, Callable[[Calibration], str]] | None = None
    when: Callable[[Any], bool] = lambda _: True


def _through_time(topic: str) -> Part:
    plot = Plot(
        "Medians and 90% intervals. Orange marks a posterior's lesser modes, and a red cross marks failed diagnostics.",
        functools.partial(study_figures.through_time, topic),
        lambda result: len(study_figures.rows_on(topic, result)) > 0,
    )
    return Part(None, {f"{topic}_through_time": plot}, BatchResult)


PARTS = {
    # The opening of a physical run.
    "result": Part(physical_page.result, of=PhysicalEstimate),
    # A calibration, in the order of its page. A long history has the parts on equilibrium and time scales too.
    "opening": Part(
        None,
        {
            "smiles": Plot(
                "The fit to each expiry. The dark band is the 90% interval of the model's vol, and the light band adds "
                "the model's typical error.",
                fit_figures.smiles,
            )
        },
        Calibration,
    ),
    "verdict": Part(run_page.diagnostics, of=Calibration),
    "fit": Part(
        run_page.fit,
        {
            "residuals": Plot(
                "The posterior mean vol less the mid quote, by strike and maturity.", fit_figures.residuals
            )
        },
        Calibration,
        ("How well does it fit?", answers.fit),
    ),
    "longer_expiries": Part(
        score_page.longer_expiries,
        {"longer_expiries": Plot(score_page.CAPTION, score_page.longer_expiries_figure)},
        Calibration,
        ("And at longer expiries?", score_page.answer),
        score_page.has_longer_expiries,
    ),
    "score": Part(
        analysis("Other quotes", score_page.tables),
        {"score": Plot(score_page.CAPTION, score_page.figure)},
        of=ScoreResult,
    ),
    "vix": Part(
        vix_page.fit,
        {"vix": Plot(vix_page.CAPTION, vix_page.fitted_market)},
        Calibration,
        ("And the VIX?", vix_page.answer),
        lambda run: run.vix is not None,
    ),
    "vix_effect": Part(analysis("What the VIX added", vix_page.effect_tables), of=VixEffectResult),
    "identify": Part(
        analysis("Identifiability", sections.identify_tables),
        {
            "contraction": Plot(
                "The share of each prior's variance that the data remove. Near 1 they determine the parameter, and "
                "near 0 its posterior is its prior.",
                analysis_figures.contraction,
                "combinations",
            ),
            "spectrum": Plot(
                "The local curvature of the fit: the Gauss-Newton eigenvalues, and the standard deviation that they "
                "imply for each parameter. A small eigenvalue is a combination that the quotes barely see.",
                analysis_figures.gauss_newton,
            ),
            "profiles": Plot(
                "Profile likelihoods. The dotted line ends a 90% interval, and any shading is the posterior.",
                analysis_figures.profiles,
                "profiles",
                "source and run",
            ),
            "geodesic": Plot(
                "The path along the least determined direction. At a boundary of the model, the parameters keep "
                "changing while the vols no longer do.",
                analysis_figures.geodesic,
                "mbam",
            ),
        },
        of=IdentifyResult,
        answer=("What is determined?", answers.determined),
    ),
    "wedge": Part(
        analysis("The wedge", sections.wedge_tables),
        {
            "flow": Plot(flow_page.CAPTION, flow_page.figure, flow_page.has_measured_flow),
            "variance_premium": Plot(
                "The volatility that each measure expects up to a term, and the premium between them, with 90% bands.",
                closes_page.premium_figure,
                closes_page.has_premium,
            ),
            "wedge": Plot(
                "The market price of risk with option-implied and with physical flow parameters, and the wedge between "
                "them, with 90% bands.",
                analysis_figures.wedge,
            ),
        },
        of=WedgeResult,
        answer=("Is there a wedge?", answers.wedge),
    ),
    "agreement": Part(
        analysis("Options against closes", closes_page.agreement_tables),
        {
            "agreement": Plot(
                "Posteriors from options and from closes. The quantities with a verdict must be equal under both "
                "measures. The others depend on the memory's resting level, and may differ.",
                closes_page.agreement_figure,
            )
        },
        of=AgreementResult,
        answer=("Do options and closes agree?", closes_page.agreement_answer),
        when=lambda run: run.physical is not None and not run.spec.is_staged,
    ),
    "equilibrium": Part(
        analysis("Equilibrium", sections.equilibrium_tables),
        {
            "evidence_by_length": Plot(
                "The log Bayes factors against the number of years of closes used. The bars are two standard errors.",
                long_history_page.evidence_figure,
                "by_length",
            ),
            "rate_ratio": Plot(
                "The prior and the posterior of k / mu, the signal's rate over the memory's. In equilibrium it is 1.",
                analysis_figures.rate_ratio,
            ),
            "langevin": Plot(
                "The model as a generalized Langevin equation, with 90% bands. The memory kernel decays at the rate "
                "mu. The forcing's autocovariance decays at 2k if the signal's mean is 0, and otherwise at k for long "
                "lags.",
                analysis_figures.langevin,
            ),
        },
        of=EquilibriumResult,
        answer=("Is it in equilibrium?", answers.equilibrium),
    ),
    "time_scales": Part(
        long_history_page.section,
        {
            "rates": Plot("The two rates, from the long history of closes.", long_history_page.rates_figure),
            "volatility_parts": Plot(
                "Volatility after each close, split into the part from the signal and the part from the memory's own "
                "noise, with 90% bands. If k is below mu, the signal's part is the slow one.",
                long_history_page.parts_figure,
            ),
        },
        Stored,
        when=long_history_page.has_long_history,
    ),
    "checks": Part(analysis("Checks", sections.checks_tables), of=CheckResult),
    "predict": Part(
        analysis("Predictions", sections.predict_tables),
        {
            "densities": Plot(
                "Risk-neutral densities, with 90% bands for the parameters' uncertainty.",
                analysis_figures.densities,
            ),
            "predicted_vix": Plot(vix_page.CAPTION, vix_page.predicted_market, "vix_market"),
        },
        of=PredictResult,
    ),
    "posterior": Part(
        run_page.posterior,
        {
            "marginals": Plot(
                "The prior and the posterior of each parameter.", posterior_figures.prior_and_posterior
            ),
            "pairs": Plot(
                f"Pairs of draws, of {posterior_figures.MAX_PAIRED} parameters at most. Red crosses are divergences.",
                posterior_figures.pairs,
                takes="mode",
            ),
            "ranks": Plot(
                "Rank histograms, with one row for each chain. They are flat if the chains have mixed.",
                posterior_figures.ranks,
                takes="mode",
            ),
            "energy": Plot(
                "The energy of NUTS, and its change from draw to draw. The sampler explores well if the two are about "
                "equally wide.",
                posterior_figures.energy,
                posterior_figures.has_energies,
                takes="mode",
            ),
        },
        Calibration,
    ),
    "inputs": Part(run_page.inputs, of=Calibration),
    # The rest of a physical run.
    "parameters": Part(
        physical_page.parameters,
        {"marginals": Plot("The prior and the posterior of each parameter.", physical_page.marginals_figure)},
        PhysicalEstimate,
    ),
    "states": Part(
        physical_page.states,
        {
            "states": Plot(
                "Each day's state given the returns before it: median and 90% band.",
                physical_page.states_figure,
            )
        },
        PhysicalEstimate,
    ),
    "residuals": Part(
        physical_page.residuals,
        {
            "residuals": Plot(
                "The residuals against normal quantiles, and their autocorrelations. Grey is the 95% range of noise.",
                physical_page.residuals_figure,
            )
        },
        PhysicalEstimate,
    ),
    # A check before any sampling, which belongs to no run.
    "prior_check": Part(
        analysis("The prior against the market", prior_page.tables),
        {"prior_predictive": Plot(prior_page.CAPTION, prior_page.figure)},
        PriorCheckResult,
    ),
    # Studies, whose words are in `study_pages`.
    "batch flow": Part(
        None,
        {"flow_through_time": Plot(flow_figures.CAPTION, flow_figures.through_time, flow_figures.has_flow)},
        BatchResult,
    ),
    **{f"batch {topic}": _through_time(topic) for topic in ("parameters", *study_figures.TOPICS)},
    "sbc": Part(
        None,
        {
            "ranks": Plot(
                "Rank histograms. If the posterior is right, 99% of the bars end in the grey band.",
                study_figures.rank_histograms,
            )
        },
        SbcResult,
    ),
}


class Drawing(NamedTuple):
    """A figure that is not yet drawn. `mode` counts from 1, and is None unless there are several."""

    name: str
    mode: int | None
    caption: str
    draw: Callable[[], Figure]


def parts_of(subject: Subject) -> dict[str, tuple[Part, Any]]:
    """The parts that a subject has, each with its source. An analysis that is not registered comes last."""
    if isinstance(subject, Result):
        return {name: (part, subject) for name, part in PARTS.items() if isinstance(subject, part.of)}
    known: dict[str, tuple[Part, Any]] = {}
    for name, part in PARTS.items():
        if issubclass(part.of, Result):
            if name in subject.analyses:
                known[name] = part, subject.analyses[name]
        elif isinstance(subject, part.of) and part.when(subject):
            known[name] = part, subject
    return known | {
        name: (Part(analysis(name.replace("_", " ").capitalize())), result)
        for name, result in subject.analyses.items()
        if name not in known
    }


def drawings(subject: Subject, only: str | None = None) -> Iterator[Drawing]:
    """A subject's figures in the order of its page: all, or `only` those of one part."""
    for key, (part, source) in parts_of(subject).items():
        for name, (caption, draw, when, takes) in part.figures.items():
            if only not in (None, key) or not (when in source if isinstance(when, str) else when(source)):
                continue
            if takes != "mode":
                run = [subject if isinstance(subject, Stored) else None] if takes == "source and run" else []
                yield Drawing(name, None, caption, functools.partial(draw, source, *run))
            elif len(modes := modes_of(source)) == 1:
                yield Drawing(name, None, caption, functools.partial(draw, modes[0]))
            else:
                for number, mode in enumerate(modes, 1):
                    yield Drawing(name, number, f"Mode {number}. {caption}", functools.partial(draw, mode))


def figures_of(subject: Subject, name: str) -> dict[str, Callable[[], Figure]]:
    """The figures of the part `name`, each as a function that draws it, by caption."""
    return {drawing.caption: drawing.draw for drawing in drawings(subject, name)}


def sections_of(subject: Subject, only: str | None = None) -> list[Section]:
    """A subject's sections with their figures: all, or `only` one part's."""
    return [
        dataclasses.replace(part.section(source), name=name, figures=figures_of(subject, name))
        for name, (part, source) in parts_of(subject).items()
        if part.section and only in (None, name)
    ]
