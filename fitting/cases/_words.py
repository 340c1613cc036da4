"""Words that agencies put in their tables, in the form that `fold` gives."""

import re

from fitting.cases._table import Cell, fold


def _any_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATE = _any_of(
    "date dates daterep datum meldedatum data fecha dato datetime timestamp дата 日期 日付"
)
# What a line list calls its dates.
DATED = DATE | _any_of("onset admitted reported notified")
YEAR = _any_of("year yr isoyear epiyear mmwryear jahr meldejahr anno ano annee jaar")
SEASON = _any_of("season saison stagione temporada seizoen")
MONTH = _any_of("month monat mese mes mois maand")
MMWR_WEEK = _any_of("mmwr mmwrweek epiweek")
ISO_WEEK = _any_of("isoweek weekofyear woy kw kalenderwoche meldewoche")
WEEK = (
    MMWR_WEEK
    | ISO_WEEK
    | _any_of("week weeks wk yearweek weeknum weekno weeknumber woche settimana semana semaine")
)
DAY = _any_of("day days tag giorno dia jour dag")
TIME = DATE | YEAR | MONTH | WEEK | DAY | _any_of("t time times zeit tempo tiempo temps")
START = _any_of("start starting begin beginning commencing beginn inizio inicio debut")
_FIRST = START | _any_of("from von desde dal")
END = _any_of("end ending stop to until bis ende fine fin fim hasta al")
ENDS = _FIRST | END
# A second date under these names is when the counts were published.
VERSION = _any_of("asof version vintage issue revision release snapshot datenstand updated")
# Units and names of a plain clock, which alone do not make a column that of the times.
ELAPSED = _any_of("h hr hour hours min minute minutes s sec seconds x step period elapsed stunde")
QUALIFIERS = _any_of("mmwr iso epi calendar number num no nr of the report index")
# Labels under these names, or with these values, tell different quantities apart.
MEASURES = _any_of(
    "type indicator measure metric variable series status outcome "
    "cases confirmed deaths recovered tests admissions"
)
# What a line list says of a patient, in numbers that count nothing.
PATIENT = _any_of("id ids identifier caseid patientid nr record age alter eta edad idade")

#: What a file that leaves out its zeros writes for one.
ABSENT = frozenset(["", "-", "--", "\u2013", "\u2014"])
# Beside any error of a spreadsheet, such as #N/A.
MISSING = frozenset(
    ["", ".", "..", "...", "-", "--", "\u2013", "\u2014", "?", ":", "*", "\\n", "<na>"]
    + ["na", "n/a", "n.a.", "nan", "nat", "nd", "n/d", "n.d.", "k.a.", "null", "none", "missing"]
)

_TOTAL = re.compile(
    r"\W*(grand |sub)?(totale?s?|totaal|totali|sum|summe|somma|suma|gesamt\w*|insgesamt|overall|"
    r"all|alle|tutti|todos|tous|ensemble|both|world|итого|всего|合计|合計)\b"
)
_MONTH_NAMES = (
    "january januar janner janvier gennaio enero janeiro januari",
    "february februar fevrier febbraio febrero fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juni juin giugno junio junho",
    "july juli juillet luglio julio julho",
    "august aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october oktober octobre ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre dicembre diciembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}


def words(name: str) -> set[str]:
    """The words of a column's name, be it `weekEnding` or `week_ending`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return set(re.findall(r"[^\W\d]+", f"{fold(spaced)} {fold(name)}"))


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _TOTAL.match(fold(cell[:40])) is not None


def names_versions(name: str) -> bool:
    said = words(name)
    return bool(said & VERSION) or {"as", "of"} <= said
