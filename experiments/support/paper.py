"""What the paper's two studies do under `--quick`: test one claim, and say how it fared."""

from collections.abc import Sequence

import pandas as pd

from experiments.support import methods
from experiments.support.runner import Options, Study


def with_own_policies(tuned: dict[str, Options], own: Sequence[str]) -> dict[str, Options]:
    """Return the `tuned` methods and the user's own policies, which get the prior of VOC-φ."""
    return tuned | {
        policy: tuned["phi"] | {"policy": policy} | methods.fingerprint(policy) for policy in own
    }


def print_verdict(
    study: Study, summary: pd.DataFrame, budget: int, problems: str, measure: str
) -> None:
    """Print each method's regret at one budget, and whether VOC-φ's is less than UCT's.

    Args:
        summary: From `compare_by_budget`, with UCT as the reference.
        problems: What a seed draws, such as "trees".
        measure: What the regret is called.
    """
    rows = summary.loc[budget]
    width = max(map(len, rows.index))
    print(f"\n{measure} at {budget} rollouts, over {rows['seeds'].max()} {problems}:")
    for method, row in rows.iterrows():
        line = f"  {method:<{width}}  {row['regret']:.3f} ± {row['se']:.3f}"
        if method != "uct" and pd.notna(row["ratio"]):
            line += f", which is {row['ratio']:.2f} ± {row['ratio se']:.2f} of UCT's"
        print(line)

    lead = -rows.loc["phi", "difference"]
    error = rows.loc["phi", "difference se"]
    if lead > 2 * error:
        verdict = "holds"
    elif lead < -2 * error:
        verdict = "fails"
    else:
        verdict = "is neither confirmed nor refuted"
    print(f"\nThe claim {verdict}: phi leads by {lead:.3f} ± {error:.3f} (one standard error).")
    print(f"The results and a plot are in {study.out}. Leave out --quick for the whole study.")
