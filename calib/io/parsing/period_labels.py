"""Takes apart one label of a week, a month, a quarter, a year or a season."""

import re
from typing import NamedTuple

from calib.io.parsing.date_spellings import MONTHS, plain

_UNIT_WORDS = {
    "week": "w wk week weeks epiweek ew kw cw woche kalenderwoche meldewoche s se sem semaine "
    "semana settimana u uge uke v vecka vko viikko tydzien tyden het hafta minggu tuan неделя "
    "週 周 주 주차",
    "month": "m month monat mois mes mese maand maned manad miesiac месяц 月 월 月份",
    "quarter": "q qtr quarter quartal t trim trimestre kvartal kwartaal kwartal квартал 季度 "
    "四半期 분기",
    "year": "year yr jahr annee ano anno jaar ar aar vuosi rok год 年 년 연도 年份",
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_FILLERS = {
    *("of", "de", "del", "st", "nd", "rd", "th", "er", "e", "o", "no", "nr", "n", "第", "제"),
    *("epi", "iso", "mmwr", "epidemiologica", "epidemiological", "年第"),
}
_NAMES = {
    "week": r"week|woche|semaine|semana|settimana|vecka|viikko|\b([kec]w|wk|se|uge|uke)\b|週|周|주",
    "month": r"month|monat|mois|\b(mes|mese|maned|manad)\b|maand|月|월",
    "quarter": r"quarter|quartal|trimestre|k[vw]arta|\bqtr\b|季|四半期|분기",
    "season": r"season|saison|temporada|stagione|seizoen|sesong|sasong|シーズン",
    "year": r"year|jahr|annee|jaar|vuosi|\b(ano|anio|anno|ar|aar|rok|yr)\b|年|년|연도",
}
_SEASON = re.compile(
    r"[^\W\d]{0,12} ?((?:1[89]|2[01])\d\d) ?[-/_\u2013] ?(\d\d|\d{4}) ?[^\W\d]{0,12}"
)


class PeriodLabel(NamedTuple):
    """``unit`` is None where the label has no word to tell a week from a month, as in 2021-03."""

    year: int | None
    number: int | None
    unit: str | None


def label(text: str) -> PeriodLabel | None:
    """The parts of "2020-W05", "Semana 5", "Q3 2022", "March 2021", "202005" and the like."""
    text = re.sub(r"\([^()\d]*\)$", "", text).strip() or text  # As in "2022 (provisional)".
    if len(text) > 40 or re.search(r"[:+%<>]|^-", text):
        return None
    words = [w for w in re.findall(r"[^\W\d_]+", plain(text)) if w not in _FILLERS]
    runs = re.findall(r"\d+", text)
    months = [MONTHS[word] for word in words if word in MONTHS and word not in _UNITS]
    units = {_UNITS[word] for word in words if word in _UNITS}
    if len(months) + sum(word in _UNITS for word in words) < len(words):
        return None
    if len(runs) == 1 and len(runs[0]) == 6:
        runs = [runs[0][:4], runs[0][4:]]
    if not words and re.fullmatch(r"\d+[.,]\d|\d\d?[.,]\d{3,}|\d+,\d+", text):
        return None  # A fraction.
    years = [int(run) for run in runs if len(run) == 4 and 1800 <= int(run) < 2200]
    numbers = [int(run) for run in runs if len(run) <= 2]
    units = (units - {"year"}) | ({"month"} if months else set())
    if len(years) + len(numbers) < len(runs) or max(map(len, (years, numbers + months, units))) > 1:
        return None
    year, number = next(iter(years), None), next(iter(numbers + months), None)
    if number is None:
        return PeriodLabel(year, None, "year") if year and not units else None
    return PeriodLabel(year, number, units.pop() if units else None)


def short_month(text: str) -> PeriodLabel | None:
    """A spreadsheet's "Jan-23", which may also be a day with no year."""
    found = re.fullmatch(r"([^\W\d_]{3,12})\.?[-/ ']+(\d\d)", plain(text))
    if not (found and found[1] in MONTHS):
        return None
    year = int(found[2])
    return PeriodLabel(year + (1900 if year > 68 else 2000), MONTHS[found[1]], "month")


def season(text: str) -> int | None:
    """The first year of "2019-20" or "Season 2019/2020"."""
    found = _SEASON.fullmatch(text)
    if not found or int(found[2]) != (int(found[1]) + 1) % 10 ** len(found[2]):
        return None
    return int(found[1])


def is_whole(text: str) -> bool:
    """Whether a label has both a year and a part of it."""
    found = label(text) or short_month(text)
    return bool(found and found.year and found.number is not None)


def lacks_its_year(text: str) -> bool:
    """As "Week 5" and "March" do. A bare number does not count."""
    found = label(text)
    return bool(found and found.unit and not found.year)


def is_year(text: str) -> bool:
    found = label(text)
    return bool(found and found.unit == "year") or season(text) is not None


def unit_named(name: str) -> str | None:
    """The shortest period that a column's name speaks of: "year_week" is a column of weeks."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name))
    return next((unit for unit, pattern in _NAMES.items() if re.search(pattern, words)), None)


def unit_called(name: str) -> str | None:
    """The period that is a column's whole name, such as "MMWR year" but not "cases this year"."""
    words = re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    extra = r"iso|mmwr|epi\w*?|melde|kalender|calendar|report(ing)?|number|num|no|nr|name"
    rest = "".join(re.sub(rf"^({extra})(?=$|week|year|woche|jahr|monat)", "", w) for w in words)
    if re.fullmatch(_NAMES["season"], rest):
        return "season"
    return _UNITS.get(rest) if len(rest) > 1 or not rest.isascii() else None
