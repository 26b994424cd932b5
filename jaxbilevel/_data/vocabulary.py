"""The words that people put in tables: units, and the titles of weights, labels and summaries."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal


def folded(title: str) -> str:
    """The title without its case, its spacing, or the quote that marks it as text."""
    plain = unicodedata.normalize("NFKC", title).casefold().lstrip("'")
    return " ".join(plain.replace("_", " ").replace(",", ", ").split())


def words(title: str) -> list[str]:
    """The runs of letters and of digits in a title, without case or accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    if not letters.isascii():
        letters = "".join(c for c in letters if unicodedata.category(c)[0] != "M")
    return re.findall(r"[^\W\d_]+|\d+|%", letters)


def _word_set(text: str) -> frozenset[str]:
    return frozenset(word for written in text.split() for word in words(written))


MONEY = (
    r"(?:[kKmM]|US|AU?|CA?|NZ|HK|R|S)?[$€£¥₹₩₽₺₪฿¢元円]|(?i:[km]?(?:eur|usd|gbp|chf|jpy|cny|rmb|cad"
    r"|aud|nzd|sek|nok|dkk|pln|czk|huf|inr|brl|mxn|clp|zar|krw|rub|sgd|hkd)|euros?|dollars?|cents?"
    r"|ct|kr\.?|zł|kč|fr\.|rs\.?|руб\.?)"
)
_MEASURE = (
    r"(?i:[kmgt]?wh?|[km]va?r?|[kmgt]j|mmbtu|therms?|bbl|[km]?t|tons?|tonnes?|kg|lbs?|km|mi|m[23²³]"
    r"|l|gal|ha|h|hrs?|hours?|min|days?|pcs|units?|veh|p\.?u\.?)"
)
_PER = r"(?:\s*/\s*|[ _]per[ _]|_)[^\W\d_][\w/²³]*"
UNIT = rf"(?:(?:{MONEY}|{_MEASURE})(?:{_PER})?|[cp]/\w+)"
"""A currency or a measure, perhaps per something. A bare k or M is a factor, and is not one."""

_TITLE_UNIT = re.compile(rf"[(\[]?\s*(?:in[ _])?(?:{UNIT}|%)\s*[)\]]?")

_WEIGHTS = _word_set(
    """weight weights weighting probability probabilities prob probs proba likelihood
    wahrscheinlichkeit gewicht gewichtung poids pondération probabilité peso pesos probabilidad
    probabilidade probabilità kans waarschijnlijkheid sannolikhet sandsynlighed vikt vekt waga
    prawdopodobieństwo pravděpodobnost todennäköisyys olasılık вес вероятность 权重 概率 重み 確率
    가중치 확률"""
)
_BESIDE_WEIGHTS = _word_set(
    """scenario scen sample case of occurrence relative rel normalized normalised in % pct percent
    per cent percentage fraction share factor value p w h hours days 0 1 100"""
)
_COUNTS = _word_set("frequency freq count counts occurrences häufigkeit fréquence frecuencia w wt")
_SHARES = _word_set("p pr pi π chance share fraction proportion % pct percent percentage anteil")
_DURATIONS = _word_set("hours days duration")

_PLAIN_LABEL = re.compile(
    r"|unnamed: \d+|index|id|#|no\.?|row|scenario|sample|point|name|label|index level \d+|level \d"
)
_LABELS = _word_set(
    """scenario scenarios scen szenario escenario cenário сценарий sample draw run trial case obs
    observation replication rep iteration seed index idx id nr no num number row rows rownames
    label labels name description comment comments note notes remark remarks source unit units
    currency date datetime timestamp time period step hour day weekday week month quarter season
    year datum zeit stunde tag woche monat jahr heure jour semaine mois année fecha hora día mes año
    data дата 日期 日付 variable"""
)
_BESIDE_LABELS = _word_set("of the utc local start end ending beginning stamp")

KEY_TITLES = _word_set("variable variables var entry address")
"""Titles of a column that lists the variables, in a long or a transposed table."""

VALUE_WORDS = _word_set(
    """value values val cost costs price prices bid bids offer amount coefficient coef marginal
    wert kosten preis valeur coût prix valor costo coste precio"""
)

Statistic = Literal["sum", "mean", "extreme", "spread"]
_STATISTICS: dict[Statistic, frozenset[str]] = {
    "sum": _word_set(
        """total totals subtotal subtotals sum sums summe gesamt gesamtsumme gesamtergebnis
        insgesamt zwischensumme ergebnis somme totaux suma soma somma totale totales totaal
        eindtotaal som totalt summa yhteensä razem ogółem celkem součet összesen toplam σύνολο Σ
        итого итог всего сумма 合计 总计 小计 合計 総計 總計 小計 計 합계 총계 المجموع कुल jumlah"""
    ),
    "mean": _word_set(
        """mean means average averages avg median expected expectation mittel mittelwert
        durchschnitt ø moyenne médiane media mediana promedio gemiddelde medel medelvärde gennemsnit
        gjennomsnitt keskiarvo średnia průměr átlag ortalama среднее 平均 平均值 平均値 평균
        all overall summary"""
    ),
    "extreme": _word_set("min max minimum maximum"),
    "spread": _word_set("std stdev stddev sd deviation variance count standardabweichung"),
}
_STATISTIC_OF = {word: statistic for statistic, known in _STATISTICS.items() for word in known}
_BESIDE_STATISTICS = _word_set("grand sub general weighted standard dev value row")


def is_unit(text: str) -> bool:
    """Whether this is a unit as a title spells it, such as `EUR/MWh`, `[MW]` or `in €`."""
    return bool(_TITLE_UNIT.fullmatch(text))


def is_weight_title(title: str) -> bool:
    """Whether the title can only mean the scenarios' weights."""
    used = set(words(title))
    return bool(used & _WEIGHTS) and used <= _WEIGHTS | _BESIDE_WEIGHTS


def weight_hint(title: str) -> Literal["count", "share", "duration"] | None:
    """How a title might mean weights, if its numbers agree."""
    used = set(words(title))
    if used & _COUNTS and used <= _COUNTS | _BESIDE_WEIGHTS:
        return "count"
    if used & _WEIGHTS or (used & _SHARES and used <= _SHARES | _BESIDE_WEIGHTS - {"0", "1"}):
        return "share"
    return "duration" if used & _DURATIONS else None


def is_plain_label_title(title: str) -> bool:
    """Whether the title can only mean the scenarios' names or numbers."""
    return bool(_PLAIN_LABEL.fullmatch(folded(title)))


def is_label_title(title: str) -> bool:
    """Whether the title usually means a name, a date or a note. `day` might be a tariff, too."""
    used = set(words(title))
    return is_plain_label_title(title) or (
        bool(used & _LABELS) and used <= _LABELS | _BESIDE_LABELS
    )


def statistic_in(label: str) -> tuple[Statistic, bool] | None:
    """The statistic that a label mentions, and whether it says nothing else."""
    used = [word for word in words(label) if word not in _BESIDE_STATISTICS]
    found = [_STATISTIC_OF[word] for word in used if word in _STATISTIC_OF]
    if not found:
        return None
    return "sum" if "sum" in found else found[0], len(found) == len(used)


def mentions_statistic(labels: Iterable[str]) -> bool:
    """Whether any of these labels does. For a million dates, this is faster than asking each."""
    distinct = set(re.findall(r"[^\s\d:.,/-]+", " ".join(labels)))
    return not _STATISTIC_OF.keys().isdisjoint(words(" ".join(distinct)))
