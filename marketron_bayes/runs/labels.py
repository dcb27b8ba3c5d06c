"""Coordinates that say which quote is which. They derive from the quotes' table, so every stored run has them."""

import xarray as xr


def labelled(tree: xr.DataTree) -> xr.DataTree:
    """`tree` with `expiry`, `strike` and `maturity` along the axis `quote` of each group."""
    quotes = tree["constant_data"]
    names = {"expiry": "expiry", "strike": "strike", "maturity": "T"}
    labels = {name: ("quote", quotes[column].to_numpy()) for name, column in names.items()}
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    for name, group in groups.items():
        if "quote" in group.dims:
            groups[name] = group.assign_coords({key: labels[key] for key in labels if key not in group})
    return xr.DataTree.from_dict({"/": tree.to_dataset()} | groups)
