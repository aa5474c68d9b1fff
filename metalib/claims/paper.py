"""The numbers that a paper prints, to show beside ours."""

from pathlib import Path

import numpy as np
import pandas as pd

from metalib.claims.evidence import Published
from metalib.claims.results import flatten, unflatten
from metalib.files import Location


class Paper:
    """The published numbers of one notebook's paper. `Scorecard` also judges them.

    Args:
        name: The notebook's name. The paper's numbers are read from <name>.csv.
        published: The folder of that file.

    Example:
        >>> import pandas as pd
        >>> import metalib as ml
        >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
        >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
        >>> paper = ml.claims.Paper("09_my_paper", published=".")
    """

    def __init__(self, name: str, published: Location = "../data/published") -> None:
        self._paper = Published(Path(published, f"{name}.csv"))

    def printed(self, item: str) -> pd.Series | pd.DataFrame:
        """An item's published values.

        Args:
            item: Such as "Table 1".

        Returns:
            The values by quantity; as a table if the quantities are named "row: column".

        Raises:
            DataError: The paper has no such item.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> paper = ml.claims.Paper("09_my_paper", published=".")
            >>> paper.printed("Table 1").to_dict()
            {'half': 0.5, 'third': 3.3}
        """
        return self._paper.shaped(self._paper.values, item)

    def beside(self, item: str, ours: pd.Series | pd.DataFrame | dict[str, float]) -> pd.DataFrame:
        """The paper's values beside those of one study of ours, with no verdict.

        Args:
            item: Such as "Table 1".
            ours: Our values, as a mapping by quantity or as a table.

        Returns:
            A table to show.

        Raises:
            DataError: The paper has no such item.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> paper = ml.claims.Paper("09_my_paper", published=".")
            >>> paper.beside("Table 1", {"third": 1 / 3})
                  paper    ours
            third   3.3  0.3333
        """
        values = flatten({item: ours})[item]
        paper = self._paper.text[self._paper.rows(item)].droplevel("item")
        paper = paper[paper.index.isin(values.index)]
        return side_by_side(paper, values[paper.index].map(four_digits))


def four_digits(value: float) -> str:
    """The value to four significant digits, few enough to be the same on any processor."""
    return "" if np.isnan(value) else f"{float(f'{value:.4g}'):g}"


def side_by_side(paper: pd.Series, ours: pd.Series) -> pd.DataFrame:
    """A table in which each of the paper's columns is followed by ours."""
    sides = {"paper": unflatten(paper), "ours": unflatten(ours)}
    if sides["paper"].ndim == 1:
        return pd.DataFrame(sides).rename_axis(None)
    columns = {(name, side): sides[side][name] for name in sides["paper"] for side in sides}
    return pd.DataFrame(columns).fillna("")
