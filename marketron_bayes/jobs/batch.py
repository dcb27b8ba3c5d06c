"""One calibration for each date, and the results through time."""

import dataclasses
import functools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from marketron_bayes.analysis import pooling
from marketron_bayes.analysis.words import listing
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.calibrate import calibrate, fingerprint
from marketron_bayes.jobs.cluster import failure_in_words, run_tasks
from marketron_bayes.jobs.physical_side import PhysicalSide
from marketron_bayes.jobs.run import load_run
from marketron_bayes.market.load import DatedChains
from marketron_bayes.market.quotes.symbols import family
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.history.until_quotes import read_beside_chain
from marketron_bayes.model.joint import joint_spec
from marketron_bayes.model.space import build_space
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.parallel import Progress
from marketron_bayes.pricing.audit import TOLERANCE_BP
from marketron_bayes.report.closes_page import has_premium
from marketron_bayes.report.study_pages import batch_html
from marketron_bayes.runs.netcdf import POSTERIOR_FILE
from marketron_bayes.runs.results import Result
from marketron_bayes.runs.study_folder import open_study, set_aside
from marketron_bayes.sampling.stages import Options
from marketron_bayes.storage import atomic, plain, to_json, write_text
from marketron_bayes.tables.grids import Source

COLUMNS = ["date", "quantity", "mode", "median", "lower", "upper", "converged", "note"]


def _calibrate_date(
    surface: Surface, spec: Spec, options: Options, closes: pd.Series | None, **window: Any
) -> dict[str, bytes]:
    """On a worker: the run folder's files. They travel back, so the cluster needs no shared disk."""
    with tempfile.TemporaryDirectory() as scratch:
        calibrate(surface, spec, closes=closes, **window, **dataclasses.asdict(options)).save(scratch)
        return {
            path.relative_to(scratch).as_posix(): path.read_bytes() for path in Path(scratch).rglob("*.*")
        }


def batch(
    source: Source,
    out: str | Path,
    spec: Spec | str | Path | dict | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    seed: int = 0,
    draws: int | None = None,
    physical: Literal["fixed", "cut", "joint"] | None = None,
    closes: str | Path | pd.Series | pd.DataFrame | None = None,
    years: float | None = None,
    carry: float | None = None,
    progress: bool = False,
    **chain_options: Any,
) -> dict[str, Any]:
    """Calibrate each date in `source` into `out/DATE`, and write `table.csv` and `report.html` beside them.

    A date is skipped if `out` holds a run of the very same quotes and closes. Any other run moves to
    `out/replaced`. A date that fails stops no other. Returns `dates`, the status of each, and `table`, the
    tidy DataFrame. If the spec keeps the signal, `equilibrium` pools the dates' evidence on k = mu.

    Args:
        source: Files, each of one date or of many.
        out: The folder.
        spec: As in `calibrate`, as are `seed`, `draws`, `physical` and `progress`.
        closes: As in `calibrate`, as are `years` and `carry`. Each date uses those that precede its quotes.
        scheduler: The address of a Dask scheduler. Without it a local cluster is started.
        workers: The size of that local cluster; by default one for each core. Memory can lower it.
        chain_options: For `load_surface`. They override the spec's own selection.
    """
    out, say, options = Path(out), Progress(progress).say, Options(seed=seed, draws=draws)
    spec = load_spec(spec) if physical is None else load_spec(spec).with_physical(mode=physical)
    build_space(joint_spec(spec) if closes is not None and spec.physical.mode == "joint" else spec)
    history = None if closes is None else read_beside_chain(closes, chain_options.get("exchange"))
    window: dict[str, Any] = {"years": years, "carry": carry}
    chains = DatedChains(source, spec.selection | chain_options)
    failures = dict(chains.unreadable)
    if not chains.dates:
        raise InputError(next(iter(failures.values())))
    selection = dataclasses.asdict(chains.selection)
    settings = {"spec": spec.as_dict(), "seed": seed, "draws": draws, "selection": selection}
    open_study(out, "batch", settings | {"choice of closes": closes is not None})
    _check_underlying(out, chains.reading.underlying)
    todo = [date for date in chains.dates if not _is_finished(out / date, chains, spec, history, **window)]
    say(f"{len(chains.dates)} dates, of which {len(chains.dates) - len(todo)} are finished already.")

    def tasks() -> Iterator[tuple[str, tuple]]:
        for date in todo:
            try:
                surface = chains.surface(date)
                # Closes that miss the date need no worker.
                PhysicalSide(surface, spec, None, history, None, **window)
                yield date, (surface, spec, options, history)
            except InputError as error:
                failures[date] = str(error)
                say(f"{date} failed: {error}")

    for date, files in run_tasks(functools.partial(_calibrate_date, **window), tasks(), scheduler, workers):
        if isinstance(files, BaseException):
            failures[date] = failure_in_words(files)
            say(f"{date} failed: {failures[date]}")
            continue
        if (out / date / POSTERIOR_FILE).exists():
            say(f"{date} held a run of other data, which is now in {set_aside(out / date)}.")
        for name in sorted(files, key=lambda name: name == POSTERIOR_FILE):  # it marks the date as finished
            with atomic(out / date / name) as scratch:
                scratch.write_bytes(files[name])
        say(f"{date} is finished.")
    return _collect(out, failures)


def _check_underlying(out: Path, wanted: str | None) -> None:
    """One table through time is of one underlying, whether or not the dates coincide."""
    if wanted and (first := min(out.glob(f"*/{POSTERIOR_FILE}"), default=None)):
        held = load_run(first).surface.underlying
        if held and family(held) != family(wanted):
            raise InputError(f"{out} holds results for {held}, not {wanted}. Choose another folder.")


def _is_finished(
    folder: Path, chains: DatedChains, spec: Spec, closes: pd.Series | None, **window: Any
) -> bool:
    """Whether a date's folder holds a run of the quotes and closes that the files and flags give now."""
    try:
        run, surface = load_run(folder), chains.surface(folder.name)
        side = PhysicalSide(surface, spec, None, closes, None, **window)
        return fingerprint(run.surface) == fingerprint(surface) and side.is_held_by(run)
    except InputError:
        return False


def _collect(out: Path, failures: dict[str, str]) -> dict[str, Any]:
    dates, rows, tests = [], [], {}
    for folder in sorted(path.parent for path in out.glob(f"*/{POSTERIOR_FILE}")):
        if folder.name in failures:
            continue  # this run is of other data
        stored = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in folder.rglob("*.json")}
        summary = stored["summary"]
        status = "converged" if summary["converged"] else "unconverged"
        facts = {name: summary[name] for name in ("quotes", "rmse_vol_points", "max_r_hat")}
        verdict = stored.get("equilibrium", {}).get("verdict", "")
        message = "" if summary["converged"] else summary["warnings"][0]
        dates.append({"date": folder.name, "status": status, **facts, "k = mu": verdict, "message": message})
        if "degrees" in stored.get("equilibrium", {}):
            tests[folder.name] = stored["equilibrium"] | {"summary": summary}
        rows += [
            {"date": folder.name, "converged": summary["converged"], "mode": 0, "note": ""} | row
            for row in _rows(stored)
        ]
    dates += [{"date": name, "status": "failed", "message": message} for name, message in failures.items()]
    dates.sort(key=lambda row: row["date"])
    table = pd.DataFrame(rows, columns=COLUMNS)
    write_text(out / "table.csv", table.to_csv(index=False, lineterminator="\n"))
    write_text(out / "dates.json", to_json(dates))
    pooled = _pooled(tests)
    if pooled:
        write_text(out / "equilibrium.json", to_json(pooled))
    else:
        (out / "equilibrium.json").unlink(missing_ok=True)
    write_text(out / "report.html", batch_html(table, dates, pooled))
    return Result(dates=dates, table=table, **({"equilibrium": pooled} if pooled else {}))


def _pooled(tests: dict[str, Any]) -> Result | None:
    """Of the dates whose prices passed their audit. Their evidences have chains of their own, so few draws do."""
    sound = {
        date: test for date, test in tests.items() if test["summary"]["pricing_error_bp"] <= TOLERANCE_BP
    }
    if len(sound) < 2:
        return None
    result = Result(plain(pooling.pooled(sound)))
    if failed := [date for date in tests if date not in sound]:
        result["warnings"].append(
            f"The pricer failed its audit on {listing(failed)}, so the pool leaves that out."
        )
    return result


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
        if has_premium(wedge):
            yield {"quantity": "variance_premium_30_days"} | wedge["variance_premium"]["at_30_days"][
                "difference"
            ]
    if test := stored.get("agreement"):
        yield {"quantity": "agreement_p_value", "median": test["p_value"], "note": test["verdict"]}
    if test := stored.get("equilibrium"):
        rests = ", and it rests on a prior" if test["prior_dominated"] else ""
        yield {"quantity": "log_k_over_mu"} | test["log_ratio"]
        yield {
            "quantity": "bayes_factor_equal",
            "median": test["bayes_factor_equal"],
            "note": test["verdict"] + rests,
        }
