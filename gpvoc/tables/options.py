"""Which spellings in a column of text are the same option.

"Gas" and "gas." are slips for "gas", but Co and CO are different substances. Two spellings that
differ only in letter case, full-width letters or a final period are one option, unless they are
different chemical formulas, or both recur and their outcomes lie apart.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from gpvoc.errors import DataError
from gpvoc.tables.cells import as_text, same_text
from gpvoc.tables.columns import Column

MAX_CATEGORIES = 200
ELEMENT = (
    "A[glrsu]|B[aeir]?|C[adelorsu]?|Dy|E[ru]|Fe?|G[ade]|H[efgo]?|I[nr]?|Kr?|L[aiu]|M[gno]|N[abdei]?"
    "|Os?|P[bdrt]?|R[behu]|S[bceimnr]?|T[abehilm]|U|V|W|Xe|Yb?|Z[nr]"
)
FORMULA = re.compile(rf"(?:{ELEMENT}|[\d()])+")
# In a SMILES string with a ring, letter case tells an aromatic atom from an aliphatic one.
RING = re.compile(r"(?=.*[a-zA-Z](\d).+\1)[BCFHINOPSbclnoprs\d()\[\]=#@+\-./\\]+")
APART = 1.7  # Outcomes lie apart if their rank sum is so many standard deviations from its mean.


def options_of(
    column: Column, outcomes: Sequence[float], match_case: bool, notes: list[str]
) -> list[str]:
    """Return the cells as text, each in the commonest spelling of its option."""
    texts = list(map(as_text, column.cells))
    usual: dict[str, list[str]] = {}  # the options that have each text, apart from its case
    spelling = {}
    options = 0
    for text, _ in Counter(texts).most_common():
        alike = usual.setdefault(text if match_case else same_text(text), [])
        same = [other for other in alike if not _differ(text, other, texts, outcomes)]
        spelling[text] = same[0] if same else text
        if same:
            notes.append(
                f"row {column.rows[texts.index(text)]} has {text!r} for {column.name!r}, taken as "
                f"{same[0]!r}; match case to keep them apart."
            )
            continue
        if alike and not RING.fullmatch(text):
            notes.append(
                f"{alike[0]!r} and {text!r} are taken as different options of {column.name!r}; "
                "if they are one, spell them alike."
            )
        alike.append(text)
        options += 1
        if options > MAX_CATEGORIES:
            raise DataError(
                f"{column.name!r} passes the limit of {MAX_CATEGORIES} different texts; "
                "if it holds labels or notes, leave the column out."
            )
    return [spelling[text] for text in texts]


def spelt_like(text: str, options: Collection[str]) -> str:
    """Return the option that a text from elsewhere stands for, or the text itself if it is new."""
    if text in options:
        return text
    alike = (option for option in options if same_text(option) == same_text(text))
    return next((option for option in alike if not _are_substances(text, option)), text)


def _are_substances(first: str, second: str) -> bool:
    """Return whether the letter case of two texts has a meaning in chemistry."""
    if RING.fullmatch(first) or RING.fullmatch(second):
        return True
    return bool(FORMULA.fullmatch(first) and FORMULA.fullmatch(second))


def _differ(first: str, second: str, texts: list[str], outcomes: Sequence[float]) -> bool:
    """Return whether two spellings of one text are different options."""
    if _are_substances(first, second):
        return True
    told = [pair for pair in zip(texts, outcomes, strict=True) if not math.isnan(pair[1])]
    x = np.sort([outcome for text, outcome in told if text == first])
    y = np.array([outcome for text, outcome in told if text == second])
    if min(len(x), len(y)) < 2:
        return False
    # This is the Mann-Whitney test, in its normal approximation.
    wins = (np.searchsorted(x, y, "left") + np.searchsorted(x, y, "right")).sum() / 2
    pairs = len(x) * len(y)
    return bool(abs(wins - pairs / 2) >= APART * math.sqrt(pairs * (len(x) + len(y) + 1) / 12))
