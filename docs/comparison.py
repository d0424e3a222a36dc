"""Whether an example printed what its page shows.

Words and columns must be the same. Numbers need not be: another processor rounds differently, and a solve
may then stop an iteration sooner or later.

1. A whole number of five digits or more is an identifier or a count, and must be the same.
2. Any other figure may be off by 1 %, or by one in its last decimal place.
3. It may also be off by 0.2 % of its uncertainty, so that a figure which is only rounding noise passes.
   The uncertainty stands after ``±``, in the next column if that is ``error``, or in the row ``median
   uncertainty`` above. For the unit-weight error it is 1.
4. The number of an iteration may be off by two, and ``obs_time_tcb`` by a millisecond.
5. Running times, file sizes and ports are not compared.
6. Two neighbouring rows may change places, as near-ties in an ORDER BY do.
7. Rounding can send a sampler another way. So ``posterior_ess`` may be off by a quarter, and so may each of
   a posterior's three percentiles, but by no more than 0.4 of the distance between the outer two.
8. Likewise a completeness may be off by three points, and the rate that follows from it by 6 %.
"""

import re
from decimal import Decimal
from itertools import zip_longest
from typing import NamedTuple

RELATIVE = Decimal("0.01")
OF_UNCERTAINTY = Decimal("0.002")
OF_SAMPLED, OF_INTERVAL = Decimal("0.25"), Decimal("0.4")
POINTS, OF_RATE = Decimal(3), Decimal("0.06")
ITERATIONS = 2
NANOSECONDS = 10**6

_NUMBER = re.compile(r"(?<![\w.:-])[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w-]|\.\d)")
_THOUSANDS = re.compile(r"(?<![\w.,])\d{1,3}(,\d{3})+(?!\w|[.,]\d)")
_NOT_COMPARED = re.compile(r"\d+\.\d+ s\b|[\d.]+ [kMGT]B\b|(?<=localhost:)\d+|(?<=127\.0\.0\.1:)\d+")
_RULE = re.compile(r"[-─]{2,}")


class Line(NamedTuple):
    text: str
    words: list[str]  # Each number is a # here.
    numbers: list[Decimal]


def differences(shown: str, real: str) -> list[tuple[str, str]]:
    """The lines of the page that the real output does not bear out, each with the line that was printed."""
    expected, printed = _lines(shown), _lines(real)
    if len(expected) != len(printed):
        pairs = zip_longest(expected, printed, fillvalue=Line("", ["no line"], []))
        return [(ours.text, theirs.text) for ours, theirs in pairs if ours.words != theirs.words]
    found = []
    for k, line in enumerate(expected):
        margins = _margins(line, expected[:k])
        following = printed[k + 1 : k + 2]
        if _agree(line, printed[k], margins):
            continue
        if following and printed[k].words == line.words and _agree(line, following[0], margins):
            printed[k], printed[k + 1] = printed[k + 1], printed[k]
        else:
            found.append((line.text, printed[k].text))
    return found


def _lines(output: str) -> list[Line]:
    lines = []
    for text in output.splitlines():
        plain = _RULE.sub("--", _NOT_COMPARED.sub("any", text))
        plain = _THOUSANDS.sub(lambda number: number[0].replace(",", ""), plain)
        words = _NUMBER.sub("#", plain).replace(",", ", ").split()
        lines.append(Line(text, words, [Decimal(number) for number in _NUMBER.findall(plain)]))
    return lines


def _margins(line: Line, above: list[Line]) -> list[Decimal]:
    """By how much each number of the line may be off under rules 3, 4, 7 and 8."""
    places = [k for k, word in enumerate(line.words) if "#" in word]
    header = next((each.words for each in reversed(above) if not each.numbers and "--" not in each.words), [])
    # Columns are counted from the right, because pandas has no heading over its index.
    headings = dict(zip(reversed(range(len(line.words))), reversed(header), strict=False))
    medians = next((each.numbers for each in reversed(above) if "median uncertainty" in each.text), [])
    margins = [Decimal(0)] * len(line.numbers)
    for k, place in enumerate(places):
        after = places[k + 1 : k + 2]
        if after and ("±" in line.words[place : after[0]] or headings.get(after[0]) == "error"):
            margins[k] = OF_UNCERTAINTY * line.numbers[k + 1]
        elif line.text.startswith(("bias", "scatter")) and len(medians) == len(places):
            margins[k] = OF_UNCERTAINTY * medians[k]
        elif line.text.startswith("unit-weight error"):
            margins[k] = OF_UNCERTAINTY
        elif line.words[place - 1] == "iteration":
            margins[k] = Decimal(ITERATIONS)
        elif headings.get(place, "").rstrip(",") == "obs_time_tcb":
            margins[k] = Decimal(NANOSECONDS)
        elif line.words[0] == "posterior_ess":
            margins[k] = OF_SAMPLED * line.numbers[k]
    if line.text.startswith("completeness:") or "#/#" in line.words:
        margins = [POINTS] * len(margins)
    if line.text.startswith("rate:"):
        margins = [OF_RATE * number for number in line.numbers]
    if "# (# to #)" in " ".join(line.words):
        widest = OF_INTERVAL * (line.numbers[-1] - line.numbers[-2])
        margins[-3:] = [min(OF_SAMPLED * abs(number), widest) for number in line.numbers[-3:]]
    return margins


def _agree(shown: Line, real: Line, margins: list[Decimal]) -> bool:
    if shown.words != real.words or len(shown.numbers) != len(real.numbers):
        return False
    triples = zip(shown.numbers, real.numbers, margins, strict=True)
    return all(
        abs(ours - theirs) <= max(margin, _tolerance(ours, theirs)) for ours, theirs, margin in triples
    )


def _tolerance(shown: Decimal, real: Decimal) -> Decimal:
    """Rules 1 and 2. The finer of the two last places counts, because trailing zeros are often left out."""
    last_place = min(int(number.as_tuple().exponent) for number in (shown, real))
    if last_place == 0 and abs(shown) >= 10_000:
        return Decimal(0)
    return max(RELATIVE * abs(shown), Decimal(10) ** last_place if last_place < 0 else Decimal(0))
