"""The `surface` command, and the CSV that it writes."""

import inspect
import subprocess
import sys

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from marketron_bayes import load_surface
from marketron_bayes.cli.chain import Files, surface, with_chain_options
from marketron_bayes.market.export import surface_csv


def invoke(command, *arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("options", [{}, {"strikes": 25, "min_sd": -4}])
def test_a_written_surface_loads_unchanged(options, market, write):
    first = load_surface(market.chain().assign(date="2024-03-13 15:45", underlying="^SPX"), **options)
    again = load_surface(write(surface_csv(first)))
    pd.testing.assert_frame_equal(again.quotes, first.quotes, check_exact=True)
    assert (again.spot, again.quoted_at, again.underlying) == (first.spot, "2024-03-13 15:45", "^SPX")
    assert len(load_surface(write(surface_csv(first)), strikes=4)) == 16


def test_a_surface_without_dates_loads_unchanged(market, write):
    text = surface_csv(load_surface(market.vols(), spot=5000))
    assert surface_csv(load_surface(write(text))) == text


def test_text_from_a_file_stays_text(market, write):
    text = surface_csv(load_surface(market.chain().assign(underlying="=SUM(A1,A2)")))
    assert pd.read_csv(write(text))["underlying"][0] == "'=SUM(A1,A2)"
    assert load_surface(write(text)).underlying == "=SUM(A1,A2)"


def test_results_go_to_stdout_and_the_account_to_stderr(market, write):
    result = invoke(surface, write(market.chain()), "--max-expiries", 2)
    market.check(load_surface(write(result.stdout)), expiries=2)
    assert "104  in the money" in result.stderr
    assert "warning: Only 20 quotes" in result.stderr


def test_the_flags_are_the_keywords_of_load_surface():
    received = {}

    @with_chain_options
    def command(files: Files, chain: dict, seed: int = 0):
        received.update(chain, seed=seed)

    invoke(command, "a.csv", "--seed", 3, "--dividend-yield", 0.01, "--use-last")
    defaults = {
        name: p.default for name, p in inspect.signature(load_surface).parameters.items() if name != "source"
    }
    assert received == defaults | {"seed": 3, "dividend_yield": 0.01, "use_last": True}


def test_reading_a_chain_does_not_import_jax(market, write):
    code = (
        "import sys, marketron_bayes.cli.chain; assert 'pandas' not in sys.modules; "
        "marketron_bayes.load_surface(sys.argv[1]); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, write(market.chain())], check=True)
