"""One calibration for each date, and the results through time."""

import dataclasses
import json
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from marketron_bayes.analysis.equilibrium import pooling
from marketron_bayes.analysis.equilibrium.result import PooledEquilibriumResult
from marketron_bayes.analysis.study_results import BatchResult
from marketron_bayes.analysis.wedge.wording import is_measured
from marketron_bayes.analysis.words import listing
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.batch_dates import (
    DateJob,
    Need,
    calibrate_date,
    date_folders,
    store_date,
    underlying_of,
)
from marketron_bayes.jobs.cluster import failure_in_words, run_tasks
from marketron_bayes.jobs.history_input import batch_result, shared_history, tested_for_batch
from marketron_bayes.jobs.run import load_run
from marketron_bayes.jobs.staged.history import batch_request, check_arguments
from marketron_bayes.market.load import DatedChains
from marketron_bayes.market.quotes.symbols import family
from marketron_bayes.model.history.until_quotes import read_beside_chain
from marketron_bayes.model.joint import joint_spec
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.parallel import Progress
from marketron_bayes.pricing.audit import TOLERANCE_BP
from marketron_bayes.report.closes_page import has_premium
from marketron_bayes.report.study_pages import batch_html
from marketron_bayes.runs.netcdf import WrongKind
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import ANALYSES, POSTERIOR_FILE, REPORT_FILE, SUMMARY_FILE
from marketron_bayes.runs.stored import read_findings
from marketron_bayes.runs.study_folder import open_study
from marketron_bayes.sampling.stages import Options
from marketron_bayes.storage import plain, to_json
from marketron_bayes.tables.grids import Source

COLUMNS = ["date", "quantity", "mode", "median", "lower", "upper", "converged", "note"]
FILES = ("table.csv", "dates.json", "equilibrium.json", REPORT_FILE)


def batch(
    source: Source,
    out: str | Path,
    spec: Spec | str | Path | dict | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    seed: int = 0,
    draws: int | None = None,
    sampler: Literal["emulator", "nuts"] = "emulator",
    target_accept: float = 0.95,
    physical: Literal["fixed", "cut", "joint"] | None = None,
    closes: str | Path | pd.Series | pd.DataFrame | None = None,
    years: float | None = None,
    carry: float | None = None,
    long_history: bool = True,
    progress: bool = False,
    **chain_options: Any,
) -> BatchResult:
    """Calibrate each date in `source` into `out/DATE`, and write `table.csv` and `report.html` beside them.

    A date is skipped if `out` holds a run of the very same inputs. Any other run of that date moves to
    `out/replaced`. A date that did not converge is extended by more `draws`, or sampled anew with another
    `sampler` or `target_accept`. A date that fails stops no other.

    Args:
        source: Files, each of one date or of many.
        out: The folder.
        spec: As in `calibrate`, as are `seed`, `draws`, `sampler`, `target_accept`, `physical` and `progress`.
        closes: As in `calibrate`, as are `years` and `carry`. Each date uses those that precede its quotes.
        long_history: If the closes cover ten years or more up to the last date, test k = mu on them, once. Earlier
            dates are then judged with later closes, as the result's `long_history` says. The spec `staged` instead
            takes its dynamics and that test from the closes up to the first date.
        scheduler: The address of a Dask scheduler. Without it a local cluster is started.
        workers: The size of that local cluster; by default one for each core. Memory can lower it.
        chain_options: For `load_surface`. They override the spec's own selection.

    Returns:
        `dates`, the status of each, and `table`, a DataFrame with a row for each quantity on each date. If the spec
        keeps the signal, `equilibrium` pools the dates' evidence on k = mu.

    Example:
        >>> import marketron_bayes as mb
        >>> spec = {"parameters": {"alpha": 6, "beta": 20, "mu": 8, "c": 0.03, "k": 2}}  # only sigma0 is free
        >>> done = mb.batch("chain.csv", "through-time", spec, workers=1, draws=50)
        >>> done["table"].query("quantity == 'sigma0'")["median"].round(2).tolist()  # one row for each date
        [0.11]
    """
    out, say = Path(out), Progress(progress).say
    options = Options(seed=seed, draws=draws, sampler=sampler, target_accept=target_accept)
    spec = load_spec(spec)
    if spec.is_staged:
        check_arguments(closes, None, physical, options)
    spec = spec if physical is None else spec.with_physical(mode=physical)
    build_space(joint_spec(spec) if closes is not None and spec.physical.mode == "joint" else spec)
    history = None if closes is None else read_beside_chain(closes, chain_options.get("exchange"))
    job = DateJob(spec, options, history, {"years": years, "carry": carry})
    chains = DatedChains(source, spec.selection | chain_options)
    failures = dict(chains.unreadable)
    if not chains.dates:
        raise InputError(next(iter(failures.values())))
    shared = None
    if spec.is_staged and history is not None:
        shared = batch_request(out, history, min(chains.dates), years, carry, chain_options.get("exchange"))
    selection = dataclasses.asdict(chains.selection)
    settings = {
        "spec": spec.as_dict(),
        "seed": seed,
        "selection": selection,
        "choice of closes": closes is not None,
    }
    with open_study(out, "batch", settings, FILES):
        _check_underlying(out, chains.reading.underlying)
        if shared:
            dynamics = shared_history(out, shared, seed, Progress(progress), with_test=long_history)
            job = dataclasses.replace(job, long_history=dynamics)
        elif history is not None and long_history:
            tested = tested_for_batch(out, history, max(chains.dates), carry, seed, Progress(progress))
            job = dataclasses.replace(job, long_history=tested)
        failures |= _calibrate_dates(out, chains, job, say, scheduler, workers)
        return _collect(out, failures, job, {*chains.dates, *_listed_dates(out)})


def _calibrate_dates(
    out: Path,
    chains: DatedChains,
    job: DateJob,
    say: Callable[[str], None],
    scheduler: str | None,
    workers: int | None,
) -> dict[str, str]:
    """Bring each date's folder up to date. Returns why, for each date that failed."""
    failures: dict[str, str] = {}
    needs: dict[str, Need] = {}
    extended: dict[str, list[str]] = {}  # the checksums of the posterior files that were sent to be extended

    def fail(date: str, error: BaseException) -> None:
        failures[date] = failure_in_words(error)
        say(f"{date} failed: {failures[date]}")

    for date in chains.dates:
        try:
            needs[date] = (
                job.need(out / date, chains.surface(date)) if (out / date).exists() else Need.CALIBRATION
            )
        except InputError as error:
            fail(date, error)
    finished, short = (list(needs.values()).count(need) for need in (Need.NOTHING, Need.MORE_DRAWS))
    say(
        f"{len(chains.dates)} dates, of which {finished} are finished already"
        + (f" and {short} will be extended." if short else ".")
    )

    def tasks() -> Iterator[tuple[str, tuple]]:
        for date in (date for date, need in needs.items() if need != Need.NOTHING):
            try:
                surface, earlier = chains.surface(date), None
                job.inputs(surface)  # closes that miss the date need no worker
                if needs[date] == Need.MORE_DRAWS:
                    extended[date] = OutputFolder(out / date).checksums[POSTERIOR_FILE]
                    earlier = (out / date / POSTERIOR_FILE).read_bytes()
                yield date, (surface, job, earlier)
            except InputError as error:
                fail(date, error)

    for date, files in run_tasks(calibrate_date, tasks(), scheduler, workers):
        if isinstance(files, BaseException):
            fail(date, files)
            continue
        try:
            if moved := store_date(out / date, files, extended.get(date)):
                say(f"{date} held another run, which is now in {moved}.")
            say(f"{date} is finished.")
        except InputError as error:
            fail(date, error)
    return failures


def _check_underlying(out: Path, wanted: str | None) -> None:
    """One table through time is of one underlying, whether or not the dates coincide."""
    if wanted and (held := underlying_of(out)) and family(held) != family(wanted):
        raise InputError(f"{out} holds results for {held}, not {wanted}. Choose another folder.")


def _listed_dates(out: Path) -> list[str]:
    """The dates of the last table whose draws have not been replaced since."""
    if not (path := out / "dates.json").exists():
        return []
    listed = {row["date"] for row in json.loads(path.read_bytes()) if row["status"] != "failed"}
    return [
        folder.name
        for folder in date_folders(out)
        if folder.name in listed and (folder / POSTERIOR_FILE).stat().st_mtime <= path.stat().st_mtime
    ]


def _findings(folder: Path, job: DateJob, is_known: bool) -> dict[str, Any] | None:
    """A date's analyses and `summary`, or None if the run is another job's. Only an unknown one's draws are read."""
    if is_known and (folder / SUMMARY_FILE).exists():
        return read_findings(folder)
    try:
        run = load_run(folder)
    except WrongKind:
        return None
    return run.analyses | {"summary": run.summary} if job.could_have_made(run) else None


def _collect(out: Path, failures: dict[str, str], job: DateJob, known: Container[str]) -> BatchResult:
    """Write the results through time. The dates that are `known` to be this batch's need no check of that."""
    dates, rows, tests, failures = [], [], {}, dict(failures)
    for folder in date_folders(out):
        if folder.name in failures:
            continue  # The run that this folder holds is of other quotes than those that just failed.
        try:
            if not (stored := _findings(folder, job, folder.name in known)):
                continue
            quantities = _quantities(stored, folder)
        except InputError as error:
            failures[folder.name] = str(error)
            continue
        summary = stored["summary"]
        status = "converged" if summary["converged"] else "unconverged"
        facts = {name: summary[name] for name in ("quotes", "rmse_vol_points", "max_r_hat")}
        facts["draws"] = summary["modes"][0].get("draws")
        test = stored.get("equilibrium", {})
        facts["k = mu"] = test.get("verdict", "")
        if "history" in test:
            until = test["history"]["until"]
            facts["judged with"] = f"{'later ' if until > folder.name else ''}closes, to {until}"
        message = "" if summary["converged"] else summary["warnings"][0]
        dates.append({"date": folder.name, "status": status, **facts, "message": message})
        if "degrees" in test:
            tests[folder.name] = test.get("options", test) | {"summary": summary}
        common = {"date": folder.name, "converged": summary["converged"], "mode": 0, "note": ""}
        rows += [common | row for row in quantities]
    dates += [{"date": name, "status": "failed", "message": message} for name, message in failures.items()]
    dates.sort(key=lambda row: row["date"])
    table = pd.DataFrame(rows, columns=COLUMNS)
    pooled = _pooled(tests)
    files = {"table.csv": table.to_csv(index=False, lineterminator="\n"), "dates.json": to_json(dates)}
    files |= {"equilibrium.json": to_json(pooled)} if pooled else {}
    output = OutputFolder(out)
    output.write(files, remove=["equilibrium.json"])
    history, from_closes = job.long_history, None
    if history and "equilibrium" in history.analyses:
        from_closes = batch_result(history, [row["date"] for row in dates])
    dynamics = history.summary if history and job.spec.is_staged else None
    output.write({REPORT_FILE: batch_html(table, dates, pooled, from_closes, dynamics)})
    tested = {"equilibrium": pooled, "long_history": from_closes}
    return BatchResult(dates=dates, table=table, **{key: test for key, test in tested.items() if test})


def _pooled(tests: dict[str, Any]) -> PooledEquilibriumResult | None:
    """The pooled test of k = mu, over the dates whose prices passed their audit.

    A date need not have converged, since its evidences come from samples of their own.
    """
    audited = {
        date: test for date, test in tests.items() if test["summary"]["pricing_error_bp"] <= TOLERANCE_BP
    }
    if len(audited) < 2:
        return None
    result = PooledEquilibriumResult(plain(pooling.pooled(audited)))
    if failed := [date for date in tests if date not in audited]:
        result["warnings"].append(
            f"The pricer failed its audit on {listing(failed)}, so the pool leaves that out."
        )
    return result


def _quantities(stored: dict[str, Any], folder: Path) -> list[dict[str, Any]]:
    try:
        return list(_rows(stored))
    except KeyError as error:
        raise InputError(
            f"A file in {folder / ANALYSES} is damaged: it lacks {error}. Move that folder away, and "
            "analyse the run again."
        ) from error


def _flow_rows(flow: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The price of flow risk, and the market beside which its figure sets it."""
    for name in ("feedback", "after_fall"):
        yield {"quantity": f"{name}_wedge", "note": flow["verdict"]} | flow[name]["difference"]
        yield {"quantity": f"{name}_wedge_range"} | flow["range"][name]
    yield {"quantity": "physical_feedback"} | flow["feedback"]["physical"]
    for name, value in flow["market"].items():
        yield {"quantity": name, "median": value}


def _rows(stored: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """One date's quantities. Mode 0, the default, stands for the whole posterior."""
    ends = ("median", "lower", "upper")
    labels = stored.get("identify", {}).get("parameters_by_mode")
    for index, mode in enumerate(stored["summary"]["modes"]):
        for name, row in mode["parameters"].items():
            label = labels[index].get(name, {}).get("label", "") if labels else ""
            yield {"quantity": name, "mode": index + 1, "note": label} | {end: row[end] for end in ends}
    yield {"quantity": "rmse_vol_points", "median": stored["summary"]["rmse_vol_points"]}
    if wedge := stored.get("wedge"):
        note = "a flow block has an implausible Sharpe ratio" if wedge["implausible_sharpe"] else ""
        for name, index in (("wedge_today", 0), ("wedge_at_horizon", -1)):
            yield {"quantity": name, "note": note} | {end: wedge[end][index] for end in ends}
        if is_measured(wedge.get("flow")):
            yield from _flow_rows(wedge["flow"])
        if has_premium(wedge) and stored["summary"].get("closes", {}).get("mode") != "staged":
            yield {"quantity": "variance_premium_30_days"} | wedge["variance_premium"]["at_30_days"][
                "difference"
            ]
    if test := stored.get("agreement"):
        yield {"quantity": "agreement_p_value", "median": test["p_value"], "note": test["verdict"]}
    # A long history is the same for every date, so what runs through time is the options' test.
    test = stored.get("equilibrium", {})
    if (test := test.get("options", test)) and "untestable" not in test:
        rests = ", and it rests on a prior" if test["prior_dominated"] else ""
        yield {"quantity": "log_k_over_mu"} | test["log_ratio"]
        yield {
            "quantity": "bayes_factor_equal",
            "median": test["bayes_factor_equal"],
            "note": test["verdict"] + rests,
        }
