"""A user's script, which is never run. `make lint` checks it with mypy.

Each `type: ignore` marks an error that mypy must find, since an ignore that is not needed is itself an error here.
"""

# mypy: warn-unused-ignores
from typing import assert_type

import pandas as pd

import marketron_bayes as mb


def right_keys(run: mb.Run) -> None:
    assert_type(mb.identify(run)["parameters"]["mu"]["median"], float)
    assert_type(mb.check(run)["loo"]["pointwise"], list[float])
    assert_type(mb.predict(run)["options"][0]["iv"]["with_model_error"]["upper"], float)
    assert_type(mb.equilibrium(run).to_frame(), pd.DataFrame)
    assert_type(run.analyses["wedge"]["t"], list[float])
    assert_type(mb.sbc("study")["passed"], bool)


def misspelt_keys(run: mb.Run, params: mb.Params) -> None:
    mb.agreement(run)["pvalue"]  # type: ignore[call-overload]
    mb.batch("chains.csv", "study")["tabel"]  # type: ignore[call-overload]
    mb.check(run)["loo"]["eldp"]  # type: ignore[typeddict-item]
    mb.compare([run, run])["runs"][0]["evidence"]  # type: ignore[typeddict-item]
    mb.equilibrium(run)["verdikt"]  # type: ignore[call-overload]
    mb.identify(run)["parameters"]["mu"]["lable"]  # type: ignore[typeddict-item]
    mb.identify_at(params, run.surface)["spectrum"]  # type: ignore[call-overload]
    mb.predict(run)["option"]  # type: ignore[call-overload]
    mb.price(run, abs, 0.25)["price"]  # type: ignore[call-overload]
    mb.sbc("study")["pass"]  # type: ignore[call-overload]
    mb.vix_effect(run)["fit"]  # type: ignore[call-overload]
    mb.wedge(run)["flow"]["verdikt"]  # type: ignore[typeddict-item]
    run.analyses["wedge"]["medain"]  # type: ignore[call-overload]
    mb.check(run).to_dataframe()  # type: ignore[attr-defined]
