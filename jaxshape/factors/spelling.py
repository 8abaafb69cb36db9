"""Slips in a typed file, which would silently give a column the wrong levels."""

import re
from collections import defaultdict

from jaxshape.factors.columns import Column, few
from jaxshape.factors.options import DEFAULT_BINS, ColumnOptions

# With a decimal comma, marks between thousands, an exponent, a currency or a per cent sign.
NUMBER = re.compile(r"[-+−$€£¥\s]*[.,]?\d[\d.,'\s]*([eE][-+]\d+)?[%$€£¥\s]*")


def concerns_of_spelling(column: Column, options: ColumnOptions) -> list[str]:
    if column.kind == "numbers":
        return []
    texts = [value for value in column.values.tolist() if isinstance(value, str)]
    concerns = []
    if column.kind == "text" and options.penalty is None and _are_amounts(column):
        concerns.append(
            f"Column {column.name!r} holds numbers as text, such as {few(texts, 3)}, so each is a "
            'level without an order. Convert it, or read the file with decimal=",", thousands or '
            'na_values. If they are codes, give the column the penalty "pairwise".'
        )
    if variants := _variants(texts):
        concerns.append(
            f"Column {column.name!r} has levels that differ only in capitals or spaces: "
            f"{few(variants, 3)}. Each gets its own effect. If they are one, spell them alike."
        )
    return concerns


def _are_amounts(column: Column) -> bool:
    texts = [str(value) for value in column.values.tolist()]
    if all(text.isdecimal() for text in texts):
        # Readers parse these, so a few, or any with leading zeros, were made text to mark codes.
        is_padded = any(len(text) > 1 and text.startswith("0") for text in texts)
        return len(texts) > DEFAULT_BINS and not is_padded
    count = sum(NUMBER.fullmatch(text) is not None for text in texts)
    return count > max(2, 0.75 * len(texts))


def _variants(texts: list[str]) -> list[list[str]]:
    spellings = defaultdict(list)
    for text in texts:
        spellings["".join(text.casefold().split())].append(text)
    return [alike for alike in spellings.values() if len(alike) > 1]
