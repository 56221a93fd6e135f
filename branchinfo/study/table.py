"""A table that prints as text, Markdown, HTML or LaTeX."""

import html
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

#: Columns of words, set flush left. All others hold numbers.
_WORDS = ("problem", "start", "method", "status", "message")
#: A cell longer than this may wrap in a browser, so that it pushes no column out of sight.
_LONG = 24
_LATEX = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {
        letter: f"\\text{name}{{}}"
        for letter, name in zip(
            "\\~^<>|",
            ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"),
            strict=True,
        )
    }
)
#: What the notes write as plain text.
_FORMULAS = {"x max(1, |f*|)": r"$\times \max(1, |f^*|)$", "of f*,": "of $f^*$,"}


@dataclass(frozen=True)
class Table:
    """Cells are plain text, and stay so in every form."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def text(self) -> str:
        """Aligned columns for a terminal. No cell is ever cut short."""
        from rich.cells import cell_len

        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])

        def padded(cell: str, width: int, name: str) -> str:
            gap = " " * (width - cell_len(cell))
            return cell + gap if name in _WORDS else gap + cell

        lines = ["  ".join(map(padded, row, widths, self.header)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *textwrap.wrap(self.note, 100), ""])

    def markdown(self) -> str:
        """A section with a pipe table."""
        rule = [":--" if name in _WORDS else "--:" for name in self.header]
        header, *rows = ([*map(_escaped, row)] for row in (self.header, *self.rows))
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        return "\n".join([f"## {self.title}", "", *lines, "", _escaped(self.note)]).strip() + "\n"

    def html(self) -> str:
        """The table and its note, without the title."""

        def row(tag: str, cells: Sequence[str]) -> str:
            kinds = (" class=words" if name in _WORDS else "" for name in self.header)
            marked = zip(kinds, map(_breakable, cells), strict=True)
            return f"<tr>{''.join(f'<{tag}{kind}>{cell}</{tag}>' for kind, cell in marked)}</tr>\n"

        body = "".join(row("td", cells) for cells in self.rows)
        return (
            f"<div class=scroll><table><thead>{row('th', self.header)}</thead>"
            f"<tbody>{body}</tbody></table></div><p class=note>{html.escape(self.note)}</p>"
        )

    def latex(self) -> str:
        """A `longtable` with the rules of `booktabs`, and a label such as `tab:summary`."""
        columns = "".join("l" if name in _WORDS else "r" for name in self.header)
        # The braces keep a row that begins with a bracket or a star from joining the line break.
        header, *rows = (
            "{}" * row[0].startswith(("[", "*")) + " & ".join(map(_for_latex, row)) + r" \\"
            for row in (self.header, *self.rows)
        )
        caption = _for_latex(f"{self.title}. {self.note}".strip())
        label = "-".join(re.findall(r"[a-z0-9.]+(?:-[0-9]+)?", self.title.lower()))
        rules = [r"\toprule", header, r"\midrule"]
        head = [rf"\caption{{{caption}}}\label{{tab:{label}}} \\", *rules, r"\endfirsthead"]
        head += [*rules, r"\endhead"]
        lines = [rf"\begin{{longtable}}{{{columns}}}", *head, *rows, r"\bottomrule"]
        return "\n".join(
            [r"{\footnotesize\setlength{\tabcolsep}{3pt}", *lines, r"\end{longtable}}", ""]
        )


def printable(text: str) -> str:
    """The text on one line, with nothing in it that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*|<\[&$]|\b_|_\b", r"\\\g<0>", printable(text))


def _for_latex(text: str) -> str:
    escaped = printable(text).translate(_LATEX)
    for plain, formula in _FORMULAS.items():
        escaped = escaped.replace(plain.translate(_LATEX), formula)
    return escaped


def _breakable(cell: str) -> str:
    return f"<div class=long>{html.escape(cell)}</div>" if len(cell) > _LONG else html.escape(cell)
