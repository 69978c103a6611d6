"""Rows of totals, which would count every event again.

A name such as Total is not proof, since a company may have it. Its count must also be the sum of
the other rows.
"""

import math

WORDS = (
    *("total", "totals", "grand total", "subtotal", "sum", "all", "(all)", "overall", "margin"),
    *("gesamt", "insgesamt", "summe", "totaal", "totale", "total général", "total general"),
    *("итого", "всего", "合計", "合计", "总计", "総計", "총계"),
)
#: Matches a label that may stand for a total, such as "All ages" or "North Total".
PATTERN = "(?i)^(" + "|".join(word.replace("(", r"\(").replace(")", r"\)") for word in WORDS)
PATTERN += r"|(all|total) [^ ]+|.+ total):?$"


def is_sum(count: float, others: float, most_times: int = 1) -> bool:
    """Whether `count` is the sum `others`, or holds it up to `most_times` times."""
    times = round(count / others) if others else 0
    return 1 <= times <= most_times and math.isclose(count, times * others, rel_tol=1e-9)
