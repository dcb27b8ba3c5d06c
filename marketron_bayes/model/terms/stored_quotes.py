"""A market's quotes as a group of the posterior file, and back. What is not a column of quotes is an attribute."""

import json
from typing import NamedTuple

import numpy as np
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


def digest_of(surface: Surface) -> str:
    """A hash of the quotes' numbers and the spot, which storing and loading do not change."""
    return digest(np.append(surface.quotes[list(COLUMNS[1:])].to_numpy(dtype=float), surface.spot))


def put(tree: xr.DataTree, place: Place, surface: Surface) -> None:
    columns = {name: surface.column(name) for name in COLUMNS[1:]}
    columns["expiry"] = surface.quotes["expiry"].to_numpy(str)
    variables = {name: (place.axis, column) for name, column in columns.items()}
    tree[place.group] = xr.DataTree(xr.Dataset(variables, coords={place.axis: np.arange(len(surface))}))
    facts = {name: value for name, value in vars(surface).items() if name != "quotes"}
    tree.attrs[place.attribute] = json.dumps(plain(facts))


def get(tree: xr.DataTree, place: Place) -> Surface:
    quotes = tree[place.group].to_dataset().to_dataframe()[list(COLUMNS)].reset_index(drop=True)
    facts = json.loads(tree.attrs[place.attribute])
    return Surface(quotes=quotes, **facts | {"warnings": tuple(facts["warnings"])})
