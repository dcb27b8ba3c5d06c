"""Helpers for working on a chain's columns in NumPy.

A batch cleans hundreds of small chains, and on those pandas' overhead for each operation is most of the time.
"""

import numpy as np
import pandas as pd


def arrays(table: pd.DataFrame, *names: str) -> list[np.ndarray]:
    """These columns as arrays, which must not be written to."""
    return [table[name].to_numpy() for name in names]


def rows_by_maturity(years: np.ndarray) -> list[np.ndarray]:
    """The positions of the rows of each maturity, the shortest maturity first."""
    order = np.argsort(years, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(years[order])) + 1) if len(years) else []


def count_by_maturity(years: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each row, the number of rows of its maturity in which `counted` holds."""
    group = np.unique(years, return_inverse=True)[1]
    return np.bincount(group, counted)[group]


def or_else(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    """`values`, with `fallback` where they are NaN."""
    return np.where(np.isnan(values), fallback, values)


def median(values: np.ndarray) -> float:
    """The median of the values that are not NaN; NaN if there are none."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan
