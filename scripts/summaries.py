"""Joins the notebooks' findings and scorecards, and writes their summaries into the manual."""

import re
from pathlib import Path

import pandas as pd

from metalib.claims import write_csv
from metalib.claims.scorecard import AS_STATED, MARKS
from metalib.files import write_atomically

PAGES = "README.md", "docs/papers.md"
OUTCOMES = ["holds", "holds in part", "does not hold", "cannot be tested"]
_BLOCK = re.compile(r"(<!-- (.+?) -->\n).*?(<!-- /\2 -->)", re.DOTALL)


def as_markdown(table: pd.DataFrame) -> str:
    rules = ["---:" if dtype.kind in "iuf" else "---" for dtype in table.dtypes]
    rows = [list(table), rules, *table.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def counts(rows: pd.DataFrame, verdicts: list[str]) -> str:
    table = pd.crosstab(rows["paper"].str.replace("_", " "), rows["verdict"])
    table = table.reindex(columns=verdicts, fill_value=0)
    table.loc["all"] = table.sum()
    return as_markdown(table.reset_index(names="Notebook"))


def blocks(findings: pd.DataFrame, scorecard: pd.DataFrame) -> dict[str, str]:
    """The generated parts of the pages, by the names in their markers."""
    errata = scorecard[scorecard["verdict"] == "erratum"]
    slips = errata.groupby(["paper", "cause", "reason"]).size().reset_index()
    slips["paper"] = slips["paper"].str[:2]
    corrected = scorecard["reason"].fillna("").str.startswith(AS_STATED).sum()
    found = {
        "findings": counts(findings, OUTCOMES),
        "scorecard": (
            f"{counts(scorecard, list(MARKS))}\nThe {len(errata)} errata are {len(slips)} slips. "
            f"Of the consistent and weak rows, {corrected} agree only as corrected, and differ as "
            "stated.\n"
        ),
        "slips": as_markdown(slips.set_axis(["Notebook", "Slip", "What it is", "Rows"], axis=1)),
    }
    for paper, rows in findings.groupby("paper"):
        table = rows[["finding", "verdict", "evidence"]].rename(columns=str.capitalize)
        found[f"findings {paper[:2]}"] = as_markdown(table)
    return found


def filled(page: str, parts: dict[str, str]) -> str:
    return _BLOCK.sub(lambda match: match[1] + parts[match[2]] + match[3], page)


def publish(root: Path) -> str:
    """Write the two joint tables and the pages, and return the counts."""
    results, tables = root / "data" / "results", []
    papers = sorted(path.stem for path in (root / "data" / "published").glob("*.csv"))
    for name, ending in (("findings", "_findings"), ("scorecard", "")):
        each = [pd.read_csv(results / f"{paper}{ending}.csv", dtype=str) for paper in papers]
        tables.append(pd.concat(each, ignore_index=True))
        write_csv(tables[-1], results / f"{name}.csv")
    parts = blocks(*tables)
    for page in PAGES:
        write_atomically(root / page, filled((root / page).read_text(encoding="utf-8"), parts))
    return f"{parts['findings']}\n{parts['scorecard']}"
