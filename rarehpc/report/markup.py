"""HTML in which text is escaped unless it is marked as markup."""

from collections.abc import Iterable, Sequence
from html import escape

# The page loads nothing and runs nothing, whatever a store holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; }
body { max-width: 80rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
p { max-width: 62rem; }
h1 { font-size: 1.6rem; margin-bottom: 0.3rem; }
h2 { font-size: 1.2rem; margin-top: 2.5rem; border-bottom: 1px solid #ddd; break-after: avoid; }
h3 { font-size: 1rem; margin-bottom: 0.3rem; }
nav a { margin-right: 1rem; display: inline-block; color: #0072b2; }
img { display: block; max-width: 100%; margin: 1rem 0; }
pre { background: #f5f5f5; padding: 0.7rem; white-space: pre-wrap; font-size: 0.85rem; }
summary { cursor: pointer; margin-top: 0.6rem; }
table { border-collapse: collapse; font-size: 0.85rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.45rem; text-align: right; vertical-align: top; white-space: nowrap; }
th { position: sticky; top: 0; background: #e6edf3; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f6f8fa; }
.words { text-align: left; }
.label { text-align: left; white-space: normal; min-width: 7rem; }
.prose { text-align: left; white-space: normal; min-width: 18rem; }
.scroll { overflow: auto; max-height: 42rem; }
.note { color: #555; font-size: 0.9rem; }
.alert { background: #fff4e0; border-left: 4px solid #d55e00; padding: 0.5rem 0.8rem; }
@media print { .scroll { max-height: none; overflow: visible; } nav { display: none; } table { font-size: 7pt; } }
"""


class Markup(str):
    """HTML that is safe as it stands."""


def tag(name: str, *children: str, **attributes: str) -> Markup:
    """`class_` gives the attribute `class`."""
    pairs = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items() if value)
    inside = "".join(child if isinstance(child, Markup) else escape(child) for child in children)
    return Markup(f"<{name}{pairs}>" + f"{inside}</{name}>" * (name != "img"))


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kinds: Sequence[str]) -> Markup:
    """A column's kind is its style: "" for numbers, "words", or one that may wrap, "label" or "prose"."""

    def line(cell: str, texts: Sequence[str]) -> Markup:
        return tag("tr", *(tag(cell, text, class_=kind) for text, kind in zip(texts, kinds, strict=True)))

    body = tag("tbody", *(line("td", row) for row in rows))
    # Long names of options would push the figures out of view.
    names = [Markup(escape(name).replace("_", "_<br>")) for name in header]
    return tag("div", tag("table", tag("thead", line("th", names)), body), class_="scroll")


def page(title: str, *body: Markup) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>{_STYLE}</style></head>\n{tag('body', *body)}</html>\n"
    )
