"""Builds the notebooks, as they are stored, into linked static pages in site/."""

from html import escape
from pathlib import Path

import nbformat
from execution import page
from workspace import ROOT, notebooks


def build(site: Path) -> None:
    site.mkdir(exist_ok=True)
    books = {path.stem: nbformat.read(path, 4) for path in notebooks()}
    titles = {
        stem: book.cells[0].source.splitlines()[0].lstrip("# ") for stem, book in books.items()
    }
    stems = list(books)
    for i, (stem, book) in enumerate(books.items()):
        links = {"index": "Contents"}
        links |= {before: f"← {titles[before]}" for before in stems[max(i - 1, 0) : i]}
        links |= {after: f"{titles[after]} →" for after in stems[i + 1 : i + 2]}
        menu = "".join(f'<a href="{to}.html">{escape(words)}</a>' for to, words in links.items())
        content = page(book, titles[stem], navigation=f"<nav>{menu}</nav>")
        (site / f"{stem}.html").write_text(content, encoding="utf-8")
    items = "".join(f"- [{title}]({stem}.ipynb)\n" for stem, title in titles.items())
    contents = nbformat.v4.new_markdown_cell(f"# Simulation metamodelling with metalib\n\n{items}")
    index = page(nbformat.v4.new_notebook(cells=[contents]), "metalib")
    (site / "index.html").write_text(index, encoding="utf-8")


if __name__ == "__main__":
    build(ROOT / "site")
    print("Open site/index.html.")
