"""The record of one load: every quote that was left out, and everything that the user should know."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.market.refusals import Refusal


class LoadLog:
    """Quotes leave a chain only through `drop`, so that those kept and those counted add up to those read.

    Attributes:
        dropped: How many quotes were left out, by reason.
        warnings: The warnings so far, without repeats.
        assumption: What an earlier step assumed about the source. A refusal begins with it.
        likely_cause: A deeper fault that an earlier step noticed. It replaces the remedy of a refusal.
        unused_quotes: The columns of the kinds of quote that were passed over, by meaning.
        likely_date_column: A column of dates with an unknown header, if the source has no quote date.
        columns_described: How the columns were understood, as a table for a refusal to show.
    """

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.assumption = ""
        self.likely_cause = ""
        self.unused_quotes: dict[str, str] = {}
        self.likely_date_column = ""
        self.columns_described = ""

    def drop(self, quotes: pd.DataFrame, mask: Any, reason: str) -> pd.DataFrame:
        """Return `quotes` without the rows where `mask` holds, and count those under `reason`."""
        mask = np.asarray(mask, dtype=bool)
        if not mask.any():
            return quotes
        self.dropped[reason] += int(mask.sum())
        return quotes.take(np.flatnonzero(~mask))

    def drop_each(self, quotes: pd.DataFrame, masks: dict[str, np.ndarray]) -> pd.DataFrame:
        """Like `drop`, for a mask for each reason. A row is counted under the first reason that holds for it."""
        kept = np.ones(len(quotes), dtype=bool)
        for reason, mask in masks.items():
            if count := int((mask & kept).sum()):
                self.dropped[reason] += count
                kept &= ~mask
        return quotes if kept.all() else quotes.take(np.flatnonzero(kept))

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def other_quotes(self, *kinds: str) -> str:
        """Advice to use these other kinds of quote, if the source has them."""
        flags = [
            "--use-last" if kind == "last" else f"--columns {kind}={self.unused_quotes[kind]}"
            for kind in kinds
            if kind in self.unused_quotes
        ]
        return f" Or use its other quotes: {' or '.join(flags)}." if flags else ""

    def refusal(self, cause: str, remedy: str, **details: Any) -> Refusal:
        """An error that also says where the quotes went. `details` are the keywords of `Refusal`."""
        cause, remedy = f"{self.assumption} {cause}".lstrip(), self.likely_cause or remedy
        counts = ", ".join(f"{count} {reason}" for reason, count in self.dropped.most_common(4))
        return Refusal(
            f"{cause} (dropped: {counts}). {remedy}" if counts else f"{cause}. {remedy}", **details
        )
