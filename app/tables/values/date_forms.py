"""The grammar of dates, periods and timestamps, in lower case."""

import re

from app.tables.table import LONGEST_VALUE

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
# German, French, Spanish, Italian, Dutch and Portuguese, less short forms that are words too.
_OTHER_MONTHS = {
    "jan": "januar|jänner|janvier|janv|enero|ene|gennaio|januari|janeiro",
    "feb": "februar|février|févr|febrero|febbraio|februari|fevereiro|fev",
    "mar": "märz|mär|mrz|mars|marzo|maart|mrt|março",
    "apr": "avril|avr|abril|abr|aprile",
    "may": "mai|mayo|maggio|mei|maio",
    "jun": "juni|juin|junio|giugno|junho",
    "jul": "juli|juillet|juil|julio|luglio|julho",
    "aug": "août|agosto|augustus",
    "sep": "septembre|septiembre|settembre|setembro",
    "oct": "oktober|okt|octobre|octubre|ottobre|outubro",
    "nov": "novembre|noviembre|novembro",
    "dec": "dezember|dez|décembre|déc|diciembre|dic|dicembre|dezembro",
}
# Hours east of UTC. CST, IST and BST are taken as the American, the Indian and the British.
ZONES = {
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "sast": 2,
    "msk": 3,
    "ist": 5.5,
    "sgt": 8,
    "hkt": 8,
    "awst": 8,
    "jst": 9,
    "kst": 9,
    "acst": 9.5,
    "acdt": 10.5,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "brt": -3,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "akst": -9,
    "akdt": -8,
    "hst": -10,
}
_NAME = "(?:" + "|".join(sorted(MONTHS, key=len, reverse=True)) + r")\.?"
_SHORT_NAME = "|".join(name[:3] for name in _MONTH_NAMES.split())
_ENDING = "|".join(spelling[3:] for spelling in MONTHS if spelling[3:])
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_YEAR = "([0-9]{4}|[0-9]{2})"
_TIME = (
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:[.,][0-9]+)?))?"
    # The half of the day is matched lazily, or it would take the start of America/Lima.
    r" ?(?P<half>[ap]m)?? ?(?P<utc>z|utc|gmt)?(?P<offset>[-+][0-9]{2}(?::?[0-9]{2})?)?"
    rf"(?P<zone>{'|'.join(ZONES)})?(?P<place>[a-z]+/[a-z_/-]+)?"
)
_CLOCK_AND_ZONE = "[0-9:]{5,8}(?: [-+a-z0-9]{1,5})?"
_QUARTER = "(?:quarter|qtr|quartal|kwartaal|trimestre|t)"
_PIECE = f"(?:[0-9]{{1,4}}|{_SHORT_NAME})"
_DAY = f"{_PIECE}(?:[-/.]{_PIECE}|~[qhsw][0-9]{{1,2}})(?:[-/.][0-9]{{1,4}})?"
PARTS = rf"^(?P<day>{_DAY})?(?:(?:^|t|,? +){_TIME})?$"

# Other spellings, and the form in PARTS that each is brought to. They apply in this order.
RESPELLINGS = {
    r"\s+(?:(?:at|de|um|à)\s)?": " ",
    r" uhr$": "",
    **{rf"\b(?:{names})\b": month for month, names in _OTHER_MONTHS.items()},
    r"^([0-9]{4})年([0-9]{1,2})月$": r"\1-\2",
    r"^([0-9]{4})年([0-9]{1,2})月([0-9]{1,2})日": r"\1-\2-\3",
    r"([ap])\.m\.": r"\1m",
    # Zones: a name after the offset adds nothing.
    r"(:[0-9]{2}.{0,14}(?:[-+][0-9]{2}:?[0-9]{2}|z)) ?(?:\[.+\]|\(.+\)| [a-z]{3,4})$": r"\1",
    r"(gmt|utc) ?([-+])([0-9](?::[0-9]{2})?)$": r"\1\g<2>0\3",
    # SAS and Stata, Unix's date, Oracle and Db2, SQL Server, basic ISO 8601.
    rf"^([0-9]{{1,2}})({_NAME}){_YEAR}(?:[: ]|$)": r"\1-\2-\3 ",
    rf"^{_WEEKDAY}| $": "",
    r"([0-9])(?:st|nd|rd|th)\b": r"\1",
    rf"^({_NAME} [0-9]{{1,2}}) ({_CLOCK_AND_ZONE}) ([0-9]{{4}})$": r"\1 \3 \2",
    r"^(\w+-\w+-[0-9]+)[ -]([0-9]{1,2})\.([0-9]{2})\.([0-9]{2})": r"\1 \2:\3:\4",
    r"(:[0-9]{2}:[0-9]{2}):([0-9]{3})([ap]m)$": r"\1.\2\3",
    r"^([0-9]{4})([0-9]{2})([0-9]{2})[t ]([0-9]{2}):?([0-9]{2}):?([0-9]{2})": r"\1-\2-\3 \4:\5:\6",
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[t ]([0-9]{2})$": r"\1 \2:00",
    # Months, quarters, half years and weeks, which pandas writes as a range.
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2})/[0-9]{4}-[0-9]{2}-[0-9]{2}$": r"\1",
    r"^([0-9]{4})[- ]?mm?([0-9]{1,2})$": r"\1-\2",
    r"^((?:19|20)[0-9]{2}):(0[1-9]|1[0-2])$": r"\1-\2",
    rf"^([1-4])(?:\.|er|e|º)? {_QUARTER}": r"q\1",
    rf"^{_QUARTER} ?([1-4]),?( [0-9]{{4}})$": r"q\1\2",
    rf"^((?:19|20)[0-9]{{2}})[- ]?(?:{_QUARTER}|k) ?([1-4])$": r"\1q\2",
    rf"^([0-9]{{4}})({_NAME})$": r"\1-\2",
    rf"^({_NAME})(?: ?')?{_YEAR}$": r"\1-\2",
    r"^([0-9]{4})[-/_ ]?([qhsw][0-9])": r"\1~\2",
    r"(~w[0-9]{2})([1-7])$": r"\1-\2",
    r"^([qhs][1-4]|w[0-9]{1,2})[-/ ]([0-9]{4})$": r"\2~\1",
    r"^(q[1-4])(?:[-/]| ?')([0-9]{2})$": r"\2~\1",
    rf"^([1-4])q ?{_YEAR}$": r"\2~q\1",
    # A month's name gets three letters, and hyphens to its neighbours.
    rf"\b({_SHORT_NAME})(?:{_ENDING})?\b\.?": r"\1",
    rf"^([0-9]{{1,4}})\.? ({_SHORT_NAME})\b": r"\1-\2",
    rf"^([0-9]{{1,4}}-(?:{_SHORT_NAME})),? ([0-9]{{1,4}})( |,|$)": r"\1-\2\3",
    rf"^({_SHORT_NAME}) ([0-9]{{1,2}}),? {_YEAR}( |,|$)": r"\1-\2-\3\4",
    rf"^({_SHORT_NAME}),? ([0-9]{{4}})$": r"\1-\2",
    r"^([0-9]{1,2})\. ([0-9]{1,2})\. ?([0-9]{4})": r"\1.\2.\3",
}

# The shapes of a day whose marks are all hyphens, each with the format that reads it.
_NUMBER, _WORD, _FULL_YEAR = "[0-9]{1,2}", "[a-z]{3}", "[0-9]{4}"
CLEAR_FORMATS = {
    f"^{_FULL_YEAR}-{_NUMBER}-{_NUMBER}$": "%Y-%m-%d",
    f"^{_FULL_YEAR}-{_WORD}-{_NUMBER}$": "%Y-%b-%d",
    f"^{_NUMBER}-{_WORD}-{_YEAR}$": "%d-%b-%Y",
    f"^{_WORD}-{_NUMBER}-{_YEAR}$": "%b-%d-%Y",
    f"^{_FULL_YEAR}~w": "%G~w%V-%u",
}
ORDERED_FORMATS = {
    "day_first": {f"^{_NUMBER}-{_NUMBER}-{_YEAR}$": "%d-%m-%Y"},
    "month_first": {f"^{_NUMBER}-{_NUMBER}-{_YEAR}$": "%m-%d-%Y"},
    "year_first": {
        f"^[0-9]{{2}}-{_NUMBER}-{_NUMBER}$": "%Y-%m-%d",
        f"^[0-9]{{2}}-{_WORD}-{_NUMBER}$": "%Y-%b-%d",
    },
}
# A period stands for its first day. With a point, anything shorter than 01.2024 is a number.
FIRST_DAYS = {
    rf"^({_FULL_YEAR})(?:[-/]({_NUMBER})|\.([0-9]{{2}})|[-/.]({_WORD}))$": "${1}-${2}${3}${4}-1",
    rf"^(?:({_NUMBER})[-/]|([0-9]{{2}})\.)({_FULL_YEAR})$": "${3}-${1}${2}-1",
    rf"^({_WORD})[-/.]{_YEAR}$": "${1}-1-${2}",
    f"^{_YEAR}~(?:q1|[hs]1)$": "jan-1-${1}",
    f"^{_YEAR}~q2$": "apr-1-${1}",
    f"^{_YEAR}~(?:q3|[hs]2)$": "jul-1-${1}",
    f"^{_YEAR}~q4$": "oct-1-${1}",
    f"(~w{_NUMBER})$": "${1}-1",
    "[/.]": "-",
}
_PARTS = re.compile(PARTS)
_RESPELLINGS = [(re.compile(pattern), form) for pattern, form in RESPELLINGS.items()]
# Two numbers are more often a fraction or a range, unless the first is a year.
_WHOLE_DATE = re.compile(rf"[0-9]+\W[0-9]+\W|{_FULL_YEAR}|.*(?:{_SHORT_NAME}|~)")


def looks_like_date(cell: str) -> bool:
    """For one cell, without its column."""
    if len(text := cell.lower()) > LONGEST_VALUE:
        return False
    for pattern, form in () if _PARTS.match(text) else _RESPELLINGS:
        text = pattern.sub(form, text)
    found = _PARTS.match(text)
    return found is not None and bool(found["hour"] or _WHOLE_DATE.match(found["day"] or ""))
