"""An export's cells of readings: numbers, phasors, and the words that stand in for them."""

import cmath
import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from twin.arrays import Bools, Complexes, Floats
from twin.readers.tables.blocks import Block
from twin.readers.tables.cells import UNCALCULATED, fold
from twin.readers.tables.numbers import is_error, is_missing, is_number, parse_number

# A historian's state in place of a number: "I/O Timeout", "[-11059] No Good Data", "-inf", "???".
_WORD = re.compile(
    r"(\[-?\d+\]|[\W_])*([^\W\d_]{2}|[^\W\d_]\W+[^\W\d_]).*|[^\W\d_]|[^\w]+|.*#(inf|ind|q?nan).*",
    re.I,
)
_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_RECTANGULAR = re.compile(rf"\(?(?:({_NUMBER})(?=[+-]))?({_NUMBER})[ij]\)?")
_POLAR = re.compile(rf"({_NUMBER})[∠<@]({_NUMBER})(?:°|deg)?")


def readings_in(
    block: Block, column: str, missing: Sequence[str | float], words: Counter[str]
) -> tuple[Floats | Complexes, Bools]:
    """NaN where there is none, and which of those are marked as bad. ``words`` counts the marks."""
    values, odd = block.plain_numbers(column)
    is_marked = np.isinf(values)
    numbers = [number for mark in missing if (number := parse_number(mark, ".")) is not None]
    if len(odd):
        rest = block.only([column]).take(odd) if len(odd) < len(block) else block
        codes, texts = rest.coded(column)
        stated = {fold(mark) for mark in missing}
        others = [n for n, text in enumerate(texts) if not is_number(text) and not is_missing(text)]
        phasors = {n: found for n in others if (found := _phasor(texts[n])) is not None}
        marks = [n for n in others if n not in phasors and _is_mark(texts[n], stated)]
        counts = np.bincount(codes, minlength=len(texts))
        words.update({texts[n]: int(counts[n]) for n in marks})
        is_marked[odd] = np.isin(codes, marks)
        skipped = [texts[n] for n in (*marks, *phasors)]
        values[odd] = rest.numbers(column, np.nan, missing=skipped, gaps=True)
        if phasors:
            by_code = np.array([phasors.get(n, math.nan) for n in range(len(texts))], complex)
            joined = values.astype(complex)
            joined[odd] = np.where(np.isnan(values[odd]), by_code[codes], values[odd])
            return joined, is_marked
    if numbers:
        is_marked |= np.isin(values, numbers) | np.isin(values, np.array(numbers, np.float32))
    values[is_marked] = np.nan
    return values, is_marked


def labels_in(block: Block, column: str) -> np.ndarray:
    """None where a cell says that there is none."""
    codes, texts = block.coded(column)
    blank = ("0", "false")
    labels = [None if is_missing(text) or text.casefold() in blank else text for text in texts]
    return np.array(labels, dtype=object)[codes]


def _is_mark(text: str, stated: set[str]) -> bool:
    """A mistyped number is none, and is refused."""
    if text == UNCALCULATED or (is_error(text) and fold(text) not in stated):
        return False
    return fold(text) in stated or bool(_WORD.fullmatch(text))


def _phasor(text: str) -> complex | None:
    compact = text.replace(" ", "").replace("+-", "-").lower()
    compact = re.sub(rf"([+-])[ij]({_NUMBER})$", r"\1\2j", compact)
    if found := _RECTANGULAR.fullmatch(compact):
        return complex(_float(found[1] or "0"), _float(found[2]))
    if found := _POLAR.fullmatch(compact):
        return cmath.rect(_float(found[1]), math.radians(_float(found[2])))
    return None


def _float(text: str) -> float:
    return float(text.replace(",", "."))
