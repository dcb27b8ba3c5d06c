"""How far off is a fit to half a year of a chain at its one-year and two-year expiries?

Every model is fitted to the same selection of quotes. A spec is taken at its heaviest posterior mode, which
takes a small part of the time of a whole calibration, and is priced by the accurate pricer. `staged` holds its dynamics
at the medians of --history. Each folder of --runs is scored whole, to show how far the mode is from the posterior.
"""

import argparse
from collections.abc import Iterator

import numpy as np
from model_table import posterior_mode
from tables import print_table

import marketron_bayes as mb
from marketron_bayes.analysis.checks import heston
from marketron_bayes.model.staged import with_dynamics
from marketron_bayes.pricing.audit import accurate_vols
from marketron_bayes.runtime import cache_compiled_code

HORIZONS = (1.0, 2.0)  # years
LARGEST_GAP = 0.2  # years, between a horizon and the expiry that stands for it
NO_FEEDBACK = "index, feedback = 0"
SPECS = ("default", "index", NO_FEEDBACK, "signal", "staged", "Heston")


def smile_near(chain: str, years: float) -> mb.Surface:
    window = mb.load_surface(chain, min_maturity=years - LARGEST_GAP, max_maturity=years + LARGEST_GAP)
    T = window.column("T")
    return window.with_quotes(window.quotes[T[np.abs(T - years).argmin()] == T])


def spec_named(name: str, history: str | None) -> mb.Spec:
    if name == NO_FEEDBACK:
        return mb.load_spec("index").with_parameters(feedback=0.0)
    spec = mb.load_spec(name)
    return with_dynamics(spec, mb.load_physical_run(history or "").draws)[0] if spec.is_staged else spec


def fitted_vols(name: str, history: str | None, smiles: list[mb.Surface]) -> list[np.ndarray]:
    """The vols at each of the `smiles`, of a fit to the first."""
    if name == "Heston":
        parameters = np.array(list(heston.fit(smiles[0])["parameters"].values()))
        return [heston.pricer(smile)(parameters) for smile in smiles]
    problem, mode = posterior_mode(smiles[0], spec_named(name, history))
    return [accurate_vols(smile, [problem.params(mode)], 0.0)[0] for smile in smiles]


def rows(chain: str, given: argparse.Namespace) -> Iterator[dict[str, str]]:
    smiles = [
        mb.load_surface(chain, max_maturity=given.max_maturity),
        *(smile_near(chain, years) for years in HORIZONS),
    ]
    day = smiles[0].quoted_at[:10]

    def row(model: str, errors: list[float]) -> dict[str, str]:
        columns = ["in sample", *(f"at {years:g} y" for years in HORIZONS)]
        expiries = " and ".join(f"{smile.column('T')[0]:.2f}" for smile in smiles[1:])
        facts = {"chain": day, "expiries": expiries, "model": model}
        return facts | {column: f"{error:.2f}" for column, error in zip(columns, errors, strict=True)}

    for name in given.specs:
        pairs = zip(fitted_vols(name, given.history, smiles), smiles, strict=True)
        yield row(name, [100 * np.sqrt(np.mean((vols - smile.column("iv")) ** 2)) for vols, smile in pairs])
    for folder in given.runs:
        if (run := mb.load_run(folder)).surface.quoted_at[:10] == day:
            scores = [mb.score(run, smile, refit_state=False)["overall"] for smile in smiles[1:]]
            errors = [run.summary["rmse_vol_points"], *(each["rmse_vol_points"] for each in scores)]
            yield row(f"the whole run {folder}", errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="+", help="Chains that have expiries near one and two years.")
    parser.add_argument("--specs", nargs="*", default=SPECS)
    parser.add_argument("--max-maturity", type=float, default=0.5, help="Of the quotes that are fitted.")
    parser.add_argument("--history", metavar="RUN", help="A run of `physical --signal`, for the spec staged.")
    parser.add_argument("--runs", nargs="*", default=[], metavar="RUN", help="Calibrations of those chains.")
    arguments = parser.parse_args()
    if "staged" in arguments.specs and not arguments.history:
        parser.error("The spec staged needs --history. Give that, or name other --specs.")
    cache_compiled_code()
    print_table(row for chain in arguments.chains for row in rows(chain, arguments))
