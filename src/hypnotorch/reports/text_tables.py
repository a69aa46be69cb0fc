"""Tables of text, as Markdown and as LaTeX."""

import re
from typing import NamedTuple

_NUMBERS_IN_A_ROW = 4  # which fit a page's text beside the names
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "κ": r"$\kappa$",
    "–": "--",
    "−": "$-$",
    "±": r"$\pm$",
}


class Table(NamedTuple):
    """A table of text, for the terminal, the page and Markdown."""

    title: str
    header: list[str]
    rows: list[list[str]]
    n_names: int = 1  # the first columns, which hold names and not numbers


def markdown(text: str) -> str:
    """Return text that Markdown shows as it is."""
    return text.replace("|", "\\|").replace("<", "&lt;")


def markdown_table(table: Table) -> str:
    """Return a table under its title."""
    rule = ["---", *["--:"] * (len(table.header) - 1)]
    lines = [
        "| " + " | ".join(map(markdown, row)) + " |" for row in [table.header, rule, *table.rows]
    ]
    return "\n".join([f"## {table.title}", "", *lines, ""])


def latex_table(table: Table) -> str:
    """Return a table as wide as the text. Columns that do not fit go into further ones."""
    names, parts = table.n_names, []
    most = _NUMBERS_IN_A_ROW + 1 - names
    for first in range(names, len(table.header), most):
        header, *rows = (
            [*map(_name_cell, row[:names]), *map(_number_cell, row[first : first + most])]
            for row in (table.header, *table.rows)
        )
        columns = r">{\raggedright\arraybackslash}X" * names + "r" * (len(header) - names)
        parts += [
            rf"% {table.title}. It needs \usepackage{{booktabs,tabularx}}.",
            rf"\noindent{{\footnotesize\begin{{tabularx}}{{\linewidth}}{{{columns}}}",
            r"  \toprule",
            rf"  {' & '.join(header)} \\",
            r"  \midrule",
            *(rf"  {' & '.join(row)} \\" for row in rows),
            r"  \bottomrule",
            "\\end{tabularx}}\\par\\bigskip\n",
        ]
    return "\n".join(parts)


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)


def _name_cell(text: str) -> str:
    # A long config key or path may break after its signs.
    pieces = re.split(r"(?<=[._=/,-])(?=\w{3})", text) if re.search(r"\S{12}", text) else [text]
    return "{" + r"\allowbreak{}".join(map(_escaped, pieces)) + "}"


def _number_cell(text: str) -> str:
    lines = re.split(r" (?=\[)|(?<=[a-z]{4}) (?=[a-z]{4})|(?<=\w{6})_", text)
    if len(lines) == 1:
        return f"{{{_escaped(text)}}}"
    stacked = r"\\".join(f"{{{_escaped(line)}}}" for line in lines)
    return rf"{{\begin{{tabular}}[t]{{@{{}}r@{{}}}}{stacked}\end{{tabular}}}}"
