"""A market's quotes as a group of the posterior file, and back. What is not a column of quotes is an attribute."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from marketron_bayes.fingerprint import digest
from marketron_bayes.market.surface import COLUMNS, Surface
from marketron_bayes.storage import plain


class Place(NamedTuple):
    """Where in the posterior file a market is kept."""

    group: str
    attribute: str
    axis: str


INDEX, VIX = Place("constant_data", "surface", "quote"), Place("vix_data", "vix", "vix_quote")
LONGER_GROUP, LONGER_AXIS = "longer_data", "longer_quote"  # hold the index's `longer_quotes`, if it has any


def digest_of(surface: Surface) -> str:
    """A hash of the quotes' numbers and the spot, which storing and loading do not change."""
    return digest(np.append(surface.quotes[list(COLUMNS[1:])].to_numpy(dtype=float), surface.spot))


def put(tree: xr.DataTree, place: Place, surface: Surface) -> None:
    tree[place.group] = _as_group(surface.quotes, place.axis)
    if place == INDEX and surface.longer_quotes is not None:
        tree[LONGER_GROUP] = _as_group(surface.longer_quotes, LONGER_AXIS)
    facts = {name: value for name, value in vars(surface).items() if name not in ("quotes", "longer_quotes")}
    tree.attrs[place.attribute] = json.dumps(plain(facts))


def get(tree: xr.DataTree, place: Place) -> Surface:
    facts = json.loads(tree.attrs[place.attribute])
    if place == INDEX and LONGER_GROUP in tree:
        facts["longer_quotes"] = _as_table(tree, LONGER_GROUP)
    return Surface(quotes=_as_table(tree, place.group), **facts | {"warnings": tuple(facts["warnings"])})


def _as_group(quotes: pd.DataFrame, axis: str) -> xr.DataTree:
    columns = {name: quotes[name].to_numpy(dtype=float) for name in COLUMNS[1:]}
    columns["expiry"] = quotes["expiry"].to_numpy(str)
    variables = {name: (axis, column) for name, column in columns.items()}
    return xr.DataTree(xr.Dataset(variables, coords={axis: np.arange(len(quotes))}))


def _as_table(tree: xr.DataTree, group: str) -> pd.DataFrame:
    return tree[group].to_dataset().to_dataframe()[list(COLUMNS)].reset_index(drop=True)
