"""The headers that vendors use for each meaning, best first, in lower case and without punctuation.

A "meaning" is what a column holds, such as `strike` or `bid`. These are the names that `--columns` takes.
"""

_HEADERS = {
    # Which option
    "expiry": """expiry expiration expirationdate expirydate expdate exdate expiredate expirdate expirydt
        expirygroup optionexpiration optexpiredt maturitydate maturity exp expires expir xprydt exercisedate
        lasttradedateorcontractmonth expireunix expirationtimestamp expirytimestamp
        lasttradingday lasttradingdate expirationtime expirydatetime
        expirymonth expirationmonth contractmonth month verfall verfallstag
        verfallsdatum falligkeit echeance vencimiento vencimento scadenza 到期日""",
    "T": """t texp ttm tte tau yte years timetomaturity timetoexpiry timetoexpiration yearstoexpiry
        yearstomaturity yearstoexpiration maturityyears expiryyears tyears yearfraction yearfrac tenor
        term""",
    "days": """days dte dtm daystoexpiry daystoexpiration daystomaturity daystoexp daysuntilexpiration
        maturitydays expirydays tenordays tdays period""",
    "strike": """strike strikeprice strikes k strikepr strikepx strkpric optstrikepx pricestrike
        exerciseprice optionstrike implstrike basispreis ausubungspreis prixdexercice 行权价 执行价""",
    "moneyness": "moneyness ks strikepct relativestrike",
    "log_moneyness": "logmoneyness logstrike",
    "type": """type optiontype cpflag callput putcall cp pc right optionright contracttype opttype optiontyp
        optntp optputcall callorput putorcall putcallindicator callputflag instrumentclass side kind flag typ
        tipo option class iscall""",
    "symbol": """contractsymbol optionsymbol optionroot occsymbol osisymbol osi opra opracode localsymbol
        rawsymbol contractname contractid contract optionticker option symbol ticker instrument
        instrumentname security code description name""",
    "root": "root rootsymbol tradingclass optionroot optionclass",
    "underlying": """underlyingsymbol underlyingticker underlying underlyingassetticker undsymbol basesymbol
        stocksymbol actsymbol tckrsymb ticker symbol product secid""",
    "settlement": """settlement amsettlement settlementtype settlementtime amsetflag ampm amsettled isam
        pmsettlement pmsettled""",
    "exchange": "exchange exch mic venue",
    "style": "style exercisestyle exercisetype exercise optionstyle",
    # Its price
    "bid": """bid bid1545 bestbid bidprice bidpx pxbid bidpx00 bideod closebid bidclose closingbid pricebid
        nbbobid topbidprice bestbidprice bp buyprice1 geld geldkurs 买价 买一价""",
    "ask": """ask ask1545 bestoffer bestask askprice askpx pxask askpx00 askeod closeask askclose closingask
        priceask nbboask topaskprice bestaskprice bestofferprice offer offerprice ap sellprice1 brief
        briefkurs 卖价 卖一价""",
    "price": """mid midprice midpoint pxmid mark markprice meanprice price optionprice marketprice premium
        settle settlementprice settleprice settlepr sttlmpric pxsettle dailysettlementprice dailysettlemprice
        settlement 今结算 结算价 今结算价""",
    "last": """last lastprice lastsale lasttradeprice lasttradedprice pxlast ltp latest close closeprice 最新价 今收盘
        收盘价""",
    "iv": """iv impliedvol impliedvolatility implvolatility implvol impvol impliedvolatility1545 ivmid midiv
        ivm ivol ivolmid midvol volmid marketiv markiv smoothsmvvol volatility sigma vol""",
    "iv_bid": "ivbid bidiv ivb ivolbid bidvol volbid bidimpliedvol bidimpliedvolatility impliedvolbid",
    "iv_ask": "ivask askiv iva ivolask askvol volask askimpliedvol askimpliedvolatility impliedvolask",
    # The market around it
    "date": """quotedat quotedatetime quotereadtime quotedate date tradedate datadate tradingdate tradingday
        asof asofdate valuationdate valuedate valdate actdate obsdate observationdate pricingdate pricedate
        businessdate snapshotdate snapshottime traddt tdate cdate
        datetime timestamp quotetimestamp quoteunixtime tsrecv tsevent created quotetime datum fecha data
        交易日期 日期""",
    "time": "time quotetime msofday",
    "last_trade": """lastquotelastupdated quotetimeinlong updated lastupdated biddate lasttradedate
        lasttradetime lasttradedatetime tradetime lasttrade time""",
    "spot": """spot spotprice underlyingprice underlyinglast activeunderlyingprice1545 activeunderlyingprice
        underlyingmid underlyingclose underlyingvalue underlyingassetprice underlyingassetvalue undprice
        undrlygpric optundlpx spotpx stkpx stockprice stockpriceclose unadjustedstockprice adjustedstockclose
        adjustedclose indexlevel indexprice baselastprice underlying s s0""",
    "spot_bid": "underlyingbid underlyingbid1545 underlyingbideod",
    "spot_ask": "underlyingask underlyingask1545 underlyingaskeod",
    "forward": "forward fwd forwardprice fwdprice impliedforward implfwd impliedfwd f",
    "discount": "discount discountfactor df",
    "rate": "rate r riskfreerate riskfree interestrate irate rf",
    "dividend_yield": "dividendyield q divyield divrate implyld",
    "currency": "currency ccy",
    "chain_vix": "chainvix",
}
HEADERS = {meaning: names.split() for meaning, names in _HEADERS.items()}

PRICES = ("bid", "ask", "price", "last")
VOLS = ("iv", "iv_bid", "iv_ask")
STRIKES = ("strike", "moneyness", "log_moneyness")
GIVES_EXPIRY = frozenset({"expiry", "T", "days", "symbol"})

# Words that add nothing to a header, as in `dtExpiry`, `c_or_p` or `last_bid_price`.
_FILLER_WORDS = """dt date of or the option opt contract last best closing eod quote quoted price px prc value level
    flag code ind indicator num raw"""
FILLER_WORDS = frozenset(_FILLER_WORDS.split())

# What a JSON record may take from the objects around it. `downloaded` is a time that may be after the close.
INHERITED = {meaning: HEADERS[meaning] for meaning in ("underlying", "forward", "exchange")} | {
    "strike": [*HEADERS["strike"], "key"],
    "expiry": [*HEADERS["expiry"], "datekey"],
    "type": [*HEADERS["type"], "key"],
    "symbol": ["key"],
    "spot": [*HEADERS["spot"], "currentprice", "regularmarketprice", "lastprice", "last", "close", "price"],
    "downloaded": ["lasttradetime", "regularmarkettime", *HEADERS["date"]],
}

# A table with calls beside puts has these twice, and may have the others twice.
PER_SIDE = ("bid", "ask", "price", "last", "iv", "iv_bid", "iv_ask", "symbol", "last_trade")
PER_SIDE_OR_SHARED = ("type", "expiry", "strike")

# Among the headers for `last_trade`, these hold the time of the quote itself.
QUOTE_TIMES = ("lastquotelastupdated", "quotetimeinlong", "biddate")

# These headers are too vague for their columns to contradict one with a better header.
VAGUE = (
    "created", "month", "term", "period", "s", "underlying", "adjustedclose", "adjustedstockclose",
    "lasttradingday", "lasttradingdate",
)  # fmt: skip
