"""A comparison as Markdown, short enough for a comment on a pull request."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

from sweep.analysis.paired import PairedComparison

_MOST_CHANGES = 20
_MARKUP = re.compile(r"[\\`*_\[\]<>|#&~$!]")
_LINKS = re.compile(r"@|://|\bwww\.")
"""These stay mentions and links on a forge, even after a backslash."""


def as_markdown(
    passed: bool, sentences: Sequence[str], paired: PairedComparison | None, changes: Iterable[str]
) -> str:
    blocks = [f"### slp-sweep: {'passed' if passed else 'failed'}", *map(_text, sentences)]
    if paired:
        blocks.append("\n".join(f"- {_text(each)}" for each in paired.sentences))
    if paired and paired.moved:
        table = paired.table.without(paired.table.columns[-1])
        rows = [table.columns, *table.rows]
        head, *body = ("| " + " | ".join(_text(str(cell)) for cell in row) + " |" for row in rows)
        rule = "| --- |" + " ---: |" * (len(table.columns) - 1)
        blocks += [f"**{table.title}.** {table.note}", "\n".join([head, rule, *body])]
        blocks.append(_code(each.explain for each in paired.moved))
    if shown := list(islice(changes, _MOST_CHANGES + 1)):
        title = f"The first {_MOST_CHANGES} changes" if shown[_MOST_CHANGES:] else "The changes"
        blocks += [
            f"<details><summary>{title}</summary>",
            _code(shown[:_MOST_CHANGES]),
            "</details>",
        ]
    return "\n\n".join(blocks) + "\n"


def _text(text: str) -> str:
    plain = _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
    return _LINKS.sub(lambda match: f"{match[0][0]}&#8203;{match[0][1:]}", plain)


def _code(lines: Iterable[str]) -> str:
    text = "\n".join(lines)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}\n{text}\n{fence}"
