"""Takes one written date apart. Which part is the day is decided for the whole column."""

import datetime as dt
import re
import unicodedata

# English, German, French, Spanish, Italian, Portuguese, Dutch, the Nordic languages and Polish.
_MONTH_NAMES = (
    "january januar janner jaenner janvier enero gennaio janeiro januari stycznia styczen",
    "february februar feber fevrier febrero febbraio fevereiro februari lutego luty",
    "march marz maerz mrz mars marzo marco maart mrt marts marca marzec",
    "april avril abril aprile kwietnia kwiecien",
    "may mai mayo maggio maio mei maj maja",
    "june juni juin junio giugno junho czerwca czerwiec",
    "july juli juillet julio luglio julho lipca lipiec",
    "august aout agosto augustus augusti sierpnia sierpien",
    "september septembre septiembre setiembre settembre setembro wrzesnia wrzesien",
    "october oktober octobre octubre ottobre outubro pazdziernika pazdziernik",
    "november novembre noviembre novembro listopada listopad",
    "december dezember decembre diciembre dicembre dezembro desember grudnia grudzien",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag "
    "freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes "
    "miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi sabato "
    "domenica maandag dinsdag woensdag donderdag vrijdag zaterdag zondag segunda terca quarta "
    "quinta sexta feira"
)
_FILLERS = {
    *(day[:size] for day in _WEEKDAYS.split() for size in range(2, len(day) + 1)),
    *("st", "nd", "rd", "th", "of", "the", "de", "del", "den", "le", "er", "o", "r", "x"),
    *"年月日년월일火水木金土",
}
MONTHS = {
    name[:size]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for size in range(3, len(name) + 1)
    if name[:size] != "jui"  # juin or juillet
}
TIME = re.compile(
    r"(?:T|,? +(?:at +)?|(?<=\d{4}):)(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,]\d+)?)?(?: ?(?P<half>[AP])\.?M\.?)?"
    r" ?(?P<zone>Z|UTC|GMT|[A-Z]{1,3}[SDE]T|Uhr)? ?(?P<offset>[+-]\d\d(?::?\d\d)?)?(?![\d:])",
    re.IGNORECASE,
)
_WITH_AN_HOUR = re.compile(r"\d{4}([-./])\d\d\1\d\d[. _]([01]?\d|2[0-4])")
_EPOCH = dt.date(1899, 12, 30)

Parts = tuple[tuple[str, ...], tuple[int, int, int]]


def plain(text: str) -> str:
    """In lower case, and without accents."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))
    return text.casefold()


def tokens(text: str) -> tuple[list[str], int | None] | None:
    """The runs of digits and the named month, or None if there is any other word."""
    text = plain(text)
    words = re.findall(r"[^\W\d_]+", text)
    if any(word not in MONTHS and word not in _FILLERS for word in words):
        return None
    months = [MONTHS[word] for word in words if word in MONTHS]
    if len(months) > 1 and words[0] == "mar":  # Tuesday
        months.pop(0)
    if len(months) > 1 or (not words and re.search("[,:+]", text)):
        return None
    return re.findall(r"\d+", text), months[0] if months else None


def parts(text: str) -> Parts | None:
    """The orders that a date could be in, such as "dmy", and its three numbers."""
    if len(text) > 60 or not (found := tokens(TIME.sub(" ", text))):
        return None
    digits, month = found
    if not month and _WITH_AN_HOUR.fullmatch(text):
        digits = digits[:3]
    if month and len(digits) == 2:
        digits = [digits[0], str(month), digits[1]]
    elif not month and len(digits) == 1 and len(digits[0]) == 8:
        run = digits[0]
        first = run[:2] in ("19", "20") and run[4:6] <= "12"
        digits = [run[:4], run[4:6], run[6:]] if first else [run[:2], run[2:4], run[4:]]
    elif month or len(digits) != 3:
        return None
    a, b, c = map(len, digits)
    orders: tuple[str, ...]
    if a == 4 and b <= 2 and c <= 2:
        orders = ("ymd",)
    elif a <= 2 and b <= 2 and c in (2, 4):
        orders = ("dmy",) + ("mdy",) * (not month) + ("ymd",) * (a == c == 2)
    else:
        return None
    return orders, (int(digits[0]), int(digits[1]), int(digits[2]))


def assemble(numbers: tuple[int, int, int], order: str) -> dt.date | None:
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    if year < 100:
        year += 1900 if year > 68 else 2000
    try:
        return dt.date(year, month, day) if 1800 <= year < 2200 else None
    except ValueError:
        return None


def from_serial(text: str) -> dt.date | None:
    """A spreadsheet's day number, from 1954 to 2119."""
    found = re.fullmatch(r"([2-7]\d{4})(?:[.,]\d+)?", text)
    return _EPOCH + dt.timedelta(int(found[1])) if found else None


def clock(text: str) -> tuple[int, bool]:
    """The seconds since midnight of a date's time, if it has one, and whether that is in UTC."""
    if from_serial(text):
        return round(float(text.replace(",", ".")) % 1 * 86_400) % 86_400, False
    if not (found := TIME.search(text)):
        return 0, False
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].upper() == "P")
    zone, offset = (found["zone"] or "").upper(), found["offset"]
    in_utc = not offset.strip("+-0:") if offset else zone in ("Z", "UTC", "GMT")
    return hour % 24 * 3600 + int(found["minute"]) * 60 + int(found["second"] or 0), in_utc
