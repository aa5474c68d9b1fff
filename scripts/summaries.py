"""Joins the notebooks' findings and scorecards, and writes their summaries into the manual."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from metalib.claims import write_csv
from metalib.claims.findings import VERDICTS
from metalib.claims.scorecard import MARKS
from metalib.files import write_atomically

PAGES = "README.md", "docs/papers.md"
_HEADINGS = ["Supported"] * 2 + ["In part, or by one reading"] * 2 + ["Too close to call"]
_HEADINGS += ["Not supported"] * 2 + ["Not testable"]
HEADINGS = dict(zip(VERDICTS, _HEADINGS, strict=True))  # of the table of counts
_READING = re.compile(r"\[(.+?)\]")  # its name and verdict, within the evidence
_BLOCK = re.compile(r"(<!-- (.+?) -->\n).*?(<!-- /\2 -->)", re.DOTALL)


def as_markdown(table: pd.DataFrame) -> str:
    rules = ["---:" if dtype.kind in "iuf" else "---" for dtype in table.dtypes]
    rows = [list(table), rules, *table.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def counts(papers: pd.Series, verdicts: pd.Series, order: Iterable[str]) -> str:
    table = pd.crosstab(papers.str.replace("_", " "), verdicts)
    table = table.reindex(columns=list(dict.fromkeys(order)), fill_value=0)
    return as_markdown(table.reset_index(names="Notebook"))


def causes(scorecard: pd.DataFrame, verdict: str, heading: str) -> str:
    """Each cause once, however many printed numbers it touches."""
    rows = scorecard[scorecard["verdict"] == verdict].dropna(subset="cause")
    table = rows.groupby(["paper", "cause"])["reason"].first().reset_index()
    table["paper"] = table["paper"].str[:2]
    return as_markdown(table.set_axis(["Notebook", heading, "What it is"], axis=1))


def blocks(findings: pd.DataFrame, scorecard: pd.DataFrame) -> dict[str, str]:
    """The generated parts of the pages, by the names in their markers."""
    found = {
        "findings": counts(findings["paper"], findings["verdict"].map(HEADINGS), HEADINGS.values()),
        "scorecard": counts(scorecard["paper"], scorecard["verdict"], MARKS),
        "mistakes": causes(scorecard, "erratum", "Mistake"),
        "guesses": causes(scorecard, "differs", "Our guess"),
    }
    for paper, rows in findings.groupby("paper"):
        table = rows[["finding", "section", "kind", "verdict", "evidence"]]
        table = table.assign(
            evidence=table["evidence"].str.replace(_READING, r"**\1.**", regex=True)
        )
        found[f"findings {paper[:2]}"] = as_markdown(table.rename(columns=str.capitalize))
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
    return f"Findings\n\n{parts['findings']}\nPrinted numbers\n\n{parts['scorecard']}"
