"""The long history from which a staged calibration takes its dynamics."""

from pathlib import Path

import pandas as pd

from marketron_bayes.errors import InputError
from marketron_bayes.jobs.estimate_physical import LongRequest
from marketron_bayes.jobs.history_input import stored_for_batch
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.history.until_quotes import read_beside_chain
from marketron_bayes.model.long_history.window import LEAST_YEARS, long_enough, long_window, years_of
from marketron_bayes.runs.stored import PhysicalEstimate
from marketron_bayes.sampling.stages import Options


def check_arguments(
    closes: str | Path | pd.Series | pd.DataFrame | None,
    physical_run: object,
    mode: str | None,
    options: Options,
    has_vix: bool = False,
) -> None:
    """Refuse the arguments of `calibrate` or `batch` with which a staged spec cannot be fitted."""
    if closes is None and physical_run is None:
        raise InputError(
            "A staged calibration takes its dynamics from a long history of the underlying. Give --closes with "
            f"{LEAST_YEARS} years of daily closes or more, or use --model index, which needs none."
        )
    if physical_run is not None and not (
        isinstance(physical_run, PhysicalEstimate) and physical_run.has_signal
    ):
        raise InputError(
            "A staged calibration needs a physical run that keeps the signal. Make one with the physical command's "
            "signal option (signal=True), or give --closes in its place."
        )
    if mode is not None:
        raise InputError("A staged spec says itself how closes and options meet. Leave out --physical.")
    if options.sampler != "emulator":
        raise InputError("A staged calibration has a sampler of its own. Leave out --sampler.")
    if has_vix:
        raise InputError("A staged calibration cannot fit VIX options. Leave them out, or use --model index.")


def skipped_analyses(given_run: PhysicalEstimate | None, test_wanted: bool) -> list[str]:
    """The analyses that a staged calibration leaves out.

    `agreement` has nothing to test, since both sides share their dynamics. `identify` would take longer than the
    sampling, and so would the test of k = mu. A history that is given is therefore used for that test only if it holds
    the result already.
    """
    tested = test_wanted and (given_run is None or "equilibrium" in given_run.analyses)
    return ["agreement", "identify", *([] if tested else ["equilibrium"])]


def long_request(closes: pd.Series, years: float | None, carry: float | None) -> LongRequest:
    """What to estimate from the closes that lead up to the quotes."""
    window = long_window(closes, years)
    if not long_enough(window.index):
        raise InputError(
            f"A staged calibration needs {LEAST_YEARS} years of closes before the quotes, and has "
            f"{years_of(window.index):.1f}, from {window.index[0]:%Y-%m-%d} to {window.index[-1]:%Y-%m-%d}. Give "
            f"{'a longer history' if years is None or years >= LEAST_YEARS else 'more --years'}, or use --model index."
        )
    return LongRequest(window, years, carry or 0.0)


def batch_request(
    out: Path,
    closes: pd.Series,
    first_date: str,
    years: float | None,
    carry: float | None,
    exchange: str | None,
) -> LongRequest:
    """What to estimate once for all the dates of a batch: the closes up to the first, so that no date sees later ones.

    A history in `out` that ends earlier keeps its end. Later dates can then join the folder, and its runs stay valid.
    """
    stored = stored_for_batch(out)
    until = min(first_date, stored.until) if stored else first_date
    return long_request(read_beside_chain(closes, exchange, pd.Timestamp(until)), years, carry)


def look_ahead(history: PhysicalEstimate, surface: Surface) -> list[str]:
    """A warning if the history holds closes that came after the quotes."""
    date = surface.quoted_at[:10]
    if not date or history.until <= date:
        return []
    return [f"The dynamics come from closes up to {history.until}, which were not all known on {date}."]
