"""Follow a tutorial in an empty folder. `make tutorials` writes the output and pictures anew.

A block that begins with a file's name is saved. Each `$` line of a `console` block is run, and the
lines below it are its output. A `picture` comment names a page, the part of it that the next image
shows, and perhaps a choice in that part's picker.
"""

import os
import re
import shlex
import subprocess
import tempfile
import textwrap
from pathlib import Path

from tests.browser import chromium, opened, settle
from tests.support import ROOT, SEARCH_PATH, write

TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
PICTURE = re.compile(r"<!-- picture: (.*) -->\n\n!\[[^]]+\]\((.*)\)")
_BLOCK = re.compile(r"(?s)```(\w+)\n(.*?)```")
_BY_THE_CLOCK = re.compile(
    r"(?m)^(Runs made in|Local Ray|[\d,]+ of [\d,]+ (runs done|models built)).*"
)
_SECONDS = re.compile(r"[\d.e-]+ s\b")


def gist(text):
    """The words of a page, without what depends on the machine's speed."""
    return _SECONDS.sub("T s", _BY_THE_CLOCK.sub("", text)).split()


def followed(text, folder):
    """The page with the output that its commands give now."""

    def follow(block):
        language, body = block.groups()
        if file := re.match(r"# (\S+\.(py|toml))\n", body):
            write(folder / file[1], body)
        if language != "console":
            return block[0]
        commands = re.findall(r"(?m)^\$ (.*)", body)
        return "```console\n" + "".join(f"$ {c}\n{_output(c, folder)}" for c in commands) + "```"

    return _BLOCK.sub(follow, text)


def _output(command, folder):
    ending = subprocess.run(
        ["bash", "-c", command],
        cwd=folder,
        env=os.environ | {"PATH": SEARCH_PATH},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert ending.returncode == int(command.endswith("# exits 1")), (command, ending.stdout)
    lines = ending.stdout.replace(str(folder), "/home/you/study").splitlines()
    return "".join(f"{_wrapped(line)}\n" for line in lines)


def _wrapped(line):
    """As in a terminal, where tables keep their columns and a command stays on one line."""
    is_prose = "  " not in line and not line.startswith("Next:")
    return textwrap.fill(line, 100, break_on_hyphens=False) if is_prose else line


def take_pictures(text, folder, into):
    with chromium() as browser:
        for words, image in PICTURE.findall(text):
            file, part, *choice = shlex.split(words)
            with opened(browser, folder / file, width=1000) as page:
                section = page.locator(f"section#{part}, section:has(#{part})")
                for label in choice:
                    section.locator("select").select_option(label=label)
                    settle(page)
                figures = section.locator("div").first
                figures.screenshot(path=into / image, style="figure button { display: none }")


if __name__ == "__main__":
    for page in (*TUTORIALS, ROOT / "README.md"):
        with tempfile.TemporaryDirectory() as scratch:
            old, folder = page.read_text(encoding="utf-8"), Path(scratch)
            if page.name == "README.md":
                demo = shlex.quote(str(ROOT / "experiments" / "demo.toml"))
                _output(f"slp-sweep calibrate {demo} --out demo && slp-sweep report demo", folder)
            elif gist(new := followed(old, folder)) != gist(old):
                page.write_text(new, encoding="utf-8")
            take_pictures(old, folder, page.parent)
