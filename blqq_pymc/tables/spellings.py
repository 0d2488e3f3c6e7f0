"""The usual ways to write a missing value, a truth value and a date."""

import datetime
import re
import unicodedata

# What a spreadsheet writes in a CSV file for a formula that failed, in the language of its menus.
_ERRORS_BY_LANGUAGE = {
    "English": "#DIV/0! #N/A #NAME? #NULL! #NUM! #REF! #VALUE! #SPILL! #CALC! #FIELD! #BLOCKED! #CONNECT! "
    "#BUSY! #UNKNOWN! #PYTHON! #ERROR! #GETTING_DATA",
    "Czech": "#DĚLENÍ_NULOU! #NENÍ_K_DISPOZICI #NÁZEV? #ČÍSLO! #ODKAZ! #HODNOTA!",
    "Danish and Norwegian": "#DIVISION/0! #I/T #NAVN? #NUMMER! #REFERENCE! #VÆRDI! #VERDI!",
    "Dutch": "#DEEL/0! #DELING.DOOR.0! #N/B #NAAM? #LEEG! #GETAL! #VERW! #WAARDE!",
    "Finnish": "#JAKO/0! #PUUTTUU! #NIMI? #TYHJÄ! #LUKU! #VIITTAUS! #ARVO!",
    "French": "#NOM? #NUL! #NOMBRE! #VALEUR!",
    "German": "#NV #ZAHL! #BEZUG! #WERT! #ÜBERLAUF! #KALK!",
    "Hungarian": "#ZÉRÓOSZTÓ! #HIÁNYZIK #NÉV? #NULLA! #SZÁM! #HIV! #ÉRTÉK!",
    "Italian": "#N/D #NOME? #NULLO! #RIF! #VALORE!",
    "Polish": "#DZIEL/0! #N/D! #NAZWA? #ZERO! #LICZBA! #ADR! #ARG!",
    "Portuguese": "#N/DISP #NULO! #NÚM! #VALOR!",
    "Russian": "#ДЕЛ/0! #Н/Д #ИМЯ? #ПУСТО! #ЧИСЛО! #ССЫЛКА! #ЗНАЧ!",
    "Spanish": "#¡DIV/0! #¿NOMBRE? #¡NULO! #¡NUM! #¡REF! #¡VALOR!",
    "Swedish": "#SAKNAS! #NAMN? #SKÄRNING! #OGILTIGT! #REFERENS! #VÄRDEFEL!",
    "Turkish": "#SAYI/0! #YOK #AD? #BOŞ! #SAYI! #BAŞV! #DEĞER!",
}
ERROR_CELLS = frozenset(" ".join(_ERRORS_BY_LANGUAGE.values()).split()) | {
    f"{word}:{code}"
    for word in ("Err", "Fehler")
    for code in range(501, 541)  # LibreOffice's
}
# "None" is absent on purpose: it is a real answer to many questions.
MISSING = ERROR_CELLS.union(
    {"", ".", "NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "#NA", "<NA>", "NaN", "nan", "NAN"}
    | {"NULL", "Null", "null", "\\N"}
)
TRUE_FALSE = {"true": 1.0, "false": 0.0}
TRUTH_WORDS = TRUE_FALSE | {"yes": 1.0, "no": 0.0, "t": 1.0, "f": 0.0, "y": 1.0, "n": 0.0}

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|utc|[+-]\d\d:?\d*)?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})",
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])",
    rf"\d\d?[- ]?{_MONTH}[- ,]*(\d\d|\d{{4}})",
    rf"{_MONTH}\.? \d\d?,? \d{{4}}",
)
_DURATION = r"-?pt\d+h\d+m[\d.]+s"  # as OpenDocument stores one
DATE = re.compile(rf"({'|'.join(_DAYS)})([t :]{_TIME})?|{_TIME}|{_DURATION}", re.IGNORECASE)


def folded(text: str) -> str:
    """What spellings of one level share, whatever their case, width, spacing or final full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def as_text(value: object) -> str:
    """A stored value as a person would write it: 3, not 3.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)
