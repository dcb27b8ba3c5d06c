"""What the study scripts share: Markdown tables, and folds of expiries."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import marketron_bayes as mb
from marketron_bayes.report.page import cell

MODELS = Path(__file__).resolve().parents[1] / "models"
FOLDS = 3


def print_table(rows: Iterable[dict[str, Any]]) -> None:
    """Each row is printed as it comes, so that an interrupted study keeps what it has found."""
    for index, row in enumerate(rows):
        if index == 0:
            print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(cell, row.values()))} |", flush=True)


def folds(surface: mb.Surface) -> list[np.ndarray]:
    """Masks of the quotes to leave out: every third expiry, so that each is left out once."""
    expiry = np.unique(surface.column("T"), return_inverse=True)[1]
    return [expiry % FOLDS == fold for fold in range(FOLDS)]
