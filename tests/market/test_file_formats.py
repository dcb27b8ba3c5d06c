"""Encodings, separators, spellings and containers change nothing, or else a message names the flag."""

import datetime as dt
import gzip
import zipfile
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from marketron_bayes import InputError, load_surface
from marketron_bayes.market.export import surface_csv
from marketron_bayes.tables import cells, dates

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
DATE_PATTERNS = [
    "%Y-%m-%d",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%d.%m.%Y",
    "%Y%m%d",
    "%d-%b-%y",
    "%a %b %d %Y",
    "%B %d, %Y",
]
NUMBER_STYLES = [("", "."), (",", "."), ("'", "."), ("", ","), (".", ","), ("\xa0", ",")]


def styled(value, thousands, point):
    return f"{value:,.4f}".translate({ord(","): thousands, ord("."): point})


@pytest.fixture(scope="module")
def clean(market):
    return surface_csv(load_surface(market.chain()))


@settings(seeded, max_examples=20)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    pattern=st.sampled_from(DATE_PATTERNS),
    style=st.sampled_from(NUMBER_STYLES),
    case=st.sampled_from([str.upper, str.lower, str.title]),
    title=st.sampled_from(["", "Données, export\n\n", "sep=;\n"]),
    order=st.permutations(range(6)),
    seed=st.integers(0, 9),
)
def test_any_spelling_gives_the_same_surface(
    market, clean, write, encoding, separator, newline, pattern, style, case, title, order, seed
):
    frame = market.chain().sample(frac=1, random_state=seed).iloc[:, list(order)]
    frame = frame.assign(
        **{name: pd.to_datetime(frame[name]).dt.strftime(pattern) for name in ("date", "expiry")},
        **{name: frame[name].map(lambda value: styled(value, *style)) for name in ("strike", "bid", "ask")},
    )
    text = title + case(frame.to_csv(index=False, sep=separator, lineterminator="\n"))
    assert surface_csv(load_surface(write(text.replace("\n", newline).encode(encoding)))) == clean


@settings(seeded, max_examples=20)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 208),
            st.integers(0, 5),
            st.text(max_size=6) | st.sampled_from(['"', "1.8e307", "-1", "0", "1,2,3", "9999-12-31"]),
        ),
        max_size=3,
    )
)
def test_damaged_cells_cost_only_their_rows(market, write, damage):
    rows = [line.split(",") for line in market.chain().to_csv(index=False).splitlines()]
    for row, column, text in damage:
        rows[row][column] = text
    market.check(load_surface(write("\n".join(map(",".join, rows)))), tolerance=1e-4)


@settings(seeded, max_examples=100)
@given(
    st.sampled_from(
        [b"", b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"{", b"[", b"T,strike,iv\n", b"x,90%,100%\n"]
    ),
    st.binary(max_size=60),
)
def test_junk_is_an_input_error(write, start, rest):
    with pytest.raises(InputError):
        load_surface(write(start + rest))


@seeded
@given(st.floats(-1e9, 1e9), st.sampled_from(NUMBER_STYLES))
def test_numbers(value, style):
    mark = "point" if style[1] == "." else "comma"
    assert cells.number(styled(value, *style), mark) == pytest.approx(value, abs=1e-4)


@seeded
@given(st.dates(dt.date(1980, 1, 1), dt.date(2060, 1, 1)), st.sampled_from(DATE_PATTERNS))
def test_dates(day, pattern):
    assert dates.day(day.strftime(pattern), "dmy" if pattern.startswith("%d") else "mdy") == day


@pytest.mark.parametrize(
    "text",
    [
        "Date: March 13, 2024 at 2:05 PM EDT",
        "Mar 13 2024 @ 14:05 ET",
        "Date: 13. März 2024 um 19:05 MEZ",
        "Date : 13 mars 2024 à 14:05 UTC\u22124",
        "miércoles, 13 de marzo de 2024, 1:05 p. m. CDT",
        "2024年3月14日 GMT+8 02:05",
        "2024-03-13T18:05:00Z",
        "03/13/2024 23:35:00+05:30",
        1710353100000,
    ],
)
def test_times_come_to_another_clock(text):
    assert dates.on_clock(dates.moment(text), ZoneInfo("America/New_York")) == dt.datetime(2024, 3, 13, 14, 5)


def test_containers(market, clean, write, tmp_path):
    chain = market.chain()
    typed = chain.assign(date=pd.to_datetime(chain.date), expiry=pd.to_datetime(chain.expiry))
    typed.to_parquet(tmp_path / "parquet")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="Read me")
        for name, side in (("Calls", "C"), ("Puts", "P")):
            typed[typed.type == side].drop(columns="type").to_excel(
                book, sheet_name=name, startrow=2, index=False
            )
    with zipfile.ZipFile(tmp_path / "parts.zip", "w") as archive:
        archive.writestr("README", "Some options")
        for expiry, part in chain.groupby("expiry"):
            archive.writestr(f"{expiry}.csv", part.to_csv(index=False))
    sources = [
        *(tmp_path / name for name in ("parquet", "book.xlsx", "parts.zip")),
        write(gzip.compress(chain.to_csv().encode())),
        [write(part, f"{expiry}.csv") for expiry, part in chain.groupby("expiry")],
        typed.set_index(["expiry", "strike"]),
        chain.convert_dtypes(),
    ]
    for source in sources:
        assert surface_csv(load_surface(source)) == clean


def test_day_or_month_first_is_asked(market):
    chain = market.chain(["2024-05-10"]).assign(date="03/04/2024", expiry="05/10/2024")
    with pytest.raises(InputError, match=r"'03/04/2024'.*--date-order"):
        load_surface(chain)
    assert load_surface(chain, date_order="mdy").quotes["expiry"][0] == "2024-05-10"
    assert load_surface(chain, date_order="dmy", max_maturity=1).quotes["expiry"][0] == "2024-10-05"


def test_decimal_mark_is_asked(write):
    path = write("days;strike;iv\n90;4,900;21\n90;5,000;20\n90;5,100;19\n")
    with pytest.raises(InputError, match=r"'4,900'.*--decimal-mark"):
        load_surface(path, spot=5000)
    assert list(load_surface(path, spot=5000, decimal_mark="point").quotes["strike"]) == [4900, 5000, 5100]
    assert list(load_surface(path, spot=5, decimal_mark="comma").quotes["strike"]) == [4.9, 5.0, 5.1]


def test_percent_or_decimal_is_asked(market):
    vols = market.vols().assign(iv=2.5)
    with pytest.raises(InputError, match="--vol-unit"):
        load_surface(vols, spot=5000)
    assert set(load_surface(vols, spot=5000, vol_unit="decimal").quotes["iv"]) == {2.5}
    assert set(load_surface(vols.assign(iv=25), spot=5000).quotes["iv"]) == {0.25}


def test_days_are_not_taken_for_years(market):
    vols = market.vols()
    vols["T"] *= 365
    with pytest.raises(InputError, match="--columns days=T"):
        load_surface(vols, spot=5000)
    market.check(load_surface(vols, spot=5000, rate=0.05, dividend_yield=0.015, columns="days=T"), expiries=3)


def test_paths_that_are_not_files(tmp_path, write):
    for source, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "none", "Cannot read"),
        (write(""), "is empty"),
        ([], "must be a path"),
    ]:
        with pytest.raises(InputError, match=message):
            load_surface(source)


def test_running_out_of_memory_is_a_message(market, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("marketron_bayes.market.load.read_chain", exhausted)
    with pytest.raises(InputError, match="does not fit in memory"):
        load_surface(market.chain())
