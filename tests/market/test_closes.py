import pandas as pd
import pytest

from marketron_bayes import InputError, load_closes

EXPECTED = {"2024-03-12": 5010.5, "2024-03-13": 5020.25, "2024-03-14": 4990.0}
DOWNLOADS = {
    "yahoo": "Date,Open,Close,Adj Close\n2024-03-11,null,null,null\n2024-03-12,1,5010.5,2\n"
    "2024-03-13,1,5020.25,2\n2024-03-14,1,4990,2\n",
    "yahoo page, newest first": 'Date,Open,Close*\n"Mar 14, 2024",1,"4,990.00"\n"Mar 13, 2024",1,"5,020.25"\n'
    '"Mar 12, 2024",1,"5,010.50"\n',
    "yfinance download": "Price,High,Close\nTicker,^GSPC,^GSPC\nDate,,\n2024-03-12,1,5010.5\n"
    "2024-03-13,1,5020.25\n2024-03-14,1,4990\n",
    "yfinance history": "Date,Close\n2024-03-12 00:00:00+09:00,5010.5\n2024-03-13 00:00:00+09:00,5020.25\n"
    "2024-03-14 00:00:00+09:00,4990\n",
    "stooq": "<TICKER>,<DATE>,<TIME>,<CLOSE>\n^SPX,20240312,0,5010.5\n"
    "^SPX,20240313,0,5020.25\n^SPX,20240314,0,4990\n",
    "stooq in polish": (
        "Data;Otwarcie;Zamknięcie\n12.03.2024;1;5010,5\n13.03.2024;1;5020,25\n14.03.2024;1;4990\n"
    ).encode("cp1250"),
    "two columns": "observation_date,SP500\n2024-03-12,5010.5\n2024-03-13,5020.25\n"
    "2024-03-14,4990\n2024-03-15,.\n",
}


def as_dict(closes):
    assert closes.index.is_monotonic_increasing
    return {f"{day:%Y-%m-%d}": close for day, close in closes.items()}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_downloads(name, write):
    assert as_dict(load_closes(write(DOWNLOADS[name]))) == EXPECTED


def test_frames_and_until():
    series = pd.Series(EXPECTED).set_axis(pd.to_datetime(list(EXPECTED)))
    frame = pd.DataFrame({("Open", "^GSPC"): 1.0, ("Close", "^GSPC"): series})
    assert as_dict(load_closes(series)) == as_dict(load_closes(frame)) == EXPECTED
    assert list(load_closes(frame, until="2024-03-13")) == [5010.5, 5020.25]
    with pytest.raises(InputError, match="starts on 2024-03-12"):
        load_closes(frame, until="2020-01-01")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,a,b\n2024-03-12,1,2\n", "--columns date=HEADER,close=HEADER"),
        ("Date,Close\n2024-03-12,1\n2024-03-12,2\n", "several closes for 2024-03-12"),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n2024-03-12,1,2\n", "2 underlyings"),
        ("Date,Close\n01/02/2024,1\n", "--date-order"),
    ],
)
def test_refusals(text, message, write):
    with pytest.raises(InputError, match=message):
        load_closes(write(text))


def test_columns(write):
    assert list(load_closes(write("Date,a,b\n2024-03-12,1,2\n"), columns="close=b")) == [2]
