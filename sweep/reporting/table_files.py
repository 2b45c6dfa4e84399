"""Tables as CSV and as LaTeX. In both, a user's text stays text."""

import re
import unicodedata

from sweep.analysis.tables import Cell, NumberCell, Table

_MOST_ROWS_ON_A_PAGE, _LONGEST_UNBROKEN = 25, 32
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK += " o pi rho varsigma sigma tau upsilon phi chi psi omega"
_LATEX = {
    **{sign: f"\\{sign}" for sign in "#%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "$": r"$\$$",
    # These would end a row otherwise, or change their shape.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "…": r"\dots{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    **{sign: sign for sign in "ßæÆøØœŒłŁ"},
    **{chr(ord("α") + at): f"$\\{name}$" for at, name in enumerate(_GREEK.split()) if name != "o"},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def is_numeric(table: Table, place: int) -> bool:
    return any(not isinstance(row[place], str) for row in table.rows)


def value_of(cell: Cell) -> float | str:
    return cell.value if isinstance(cell, NumberCell) else cell


def csv_lines(table: Table) -> list[str]:
    """The header, and a line per row. A figure with a count or an interval becomes several columns
    of plain numbers."""

    def more(cell: Cell) -> dict[str, float | None]:
        return cell.more if isinstance(cell, NumberCell) else {}

    further = [
        list(dict.fromkeys(name for row in table.rows for name in more(row[place])))
        for place in range(len(table.columns))
    ]
    lines: list[list[float | str | None]] = [[]]
    for column, names in zip(table.columns, further, strict=True):
        lines[0] += [column, *(f"{column} {name}" for name in names)]
    for row in table.rows:
        lines.append([])
        for cell, names in zip(row, further, strict=True):
            lines[-1] += [value_of(cell), *map(more(cell).get, names)]
    return [",".join(map(_csv_field, line)) for line in lines]


def _csv_field(value: float | str | None) -> str:
    if not isinstance(value, str) or not value:
        return "" if value is None else str(value)
    # A spreadsheet runs a cell that begins like a formula, unless it is marked as text.
    mark = "'" * bool(re.match(r"\s*[=+\-@]|[\t\r]", value))
    return '"' + mark + value.replace('"', '""') + '"'


def latex_text(text: str) -> str:
    """Text for pdflatex with no package. A character that it lacks becomes its code, [U+6A21]."""

    def character(sign: str) -> str:
        if sign in _LATEX or " " <= sign <= "~":
            return _LATEX.get(sign, sign)
        letter, *marks = list(unicodedata.normalize("NFD", sign))
        if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
        return f"{{[}}U+{ord(sign):04X}{{]}}"

    def word(signs: str) -> str:
        step = 8 if len(signs) > _LONGEST_UNBROKEN else _LONGEST_UNBROKEN
        pieces = (signs[at : at + step] for at in range(0, len(signs), step))
        # Two hyphens or apostrophes would join into another character.
        return r"\allowbreak{}".join(
            "".join(
                character(sign) + "{}" * (sign in "-'" and piece[at + 1 : at + 2] == sign)
                for at, sign in enumerate(piece)
            )
            for piece in pieces
        )

    return " ".join(map(word, unicodedata.normalize("NFC", text).split()))


def latex_table(table: Table) -> str:
    """A `tabular` with the rules of booktabs, or a `longtable` if it would not fit on a page."""
    places = range(len(table.columns))
    longest = [max(len(str(row[place])) for row in table.rows) for place in places]
    long = [at for at in places if longest[at] > _LONGEST_UNBROKEN and not is_numeric(table, at)]
    kinds = ["r" if is_numeric(table, place) else "l" for place in places]
    for place in long:
        kinds[place] = rf">{{\raggedright\arraybackslash}}p{{{0.36 / len(long):.2f}\linewidth}}"

    def heading(place: int) -> str:
        """On two lines, if it would otherwise widen its column."""
        first, _, last = (name := table.columns[place]).rpartition(" ")
        if len(name) <= longest[place] or len(first) < 3:
            return latex_text(name)
        side = "r" if kinds[place] == "r" else "l"
        return rf"\shortstack[{side}]{{{latex_text(first)}\\{latex_text(last)}\strut}}"

    def text(cell: Cell) -> str:
        plain = latex_text(str(cell))
        return plain if isinstance(cell, str) else re.sub(r"(?<![^ (])-", "$-$", plain)

    lines = sum(max(len(str(cell)) for cell in row) // 40 + 1 for row in table.rows)
    kind = "longtable" if lines > _MOST_ROWS_ON_A_PAGE else "tabular"
    return "\n".join(
        [
            rf"\begin{{{kind}}}{{{''.join(kinds)}}}",
            r"\toprule",
            " & ".join(map(heading, places)) + r" \\",
            r"\midrule" + r" \endhead" * (kind == "longtable"),
            *(" & ".join(map(text, row)) + r" \\" for row in table.rows),
            r"\bottomrule",
            rf"\end{{{kind}}}",
            "",
        ]
    )
