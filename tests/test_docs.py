"""The docs' examples run, and their links lead somewhere."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import pytest

import dmsim

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in found if block[0] in ("python", "sh") or block[1]]


def run(arguments, folder):
    environment = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{folder / 'models'}"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    for folder in ("models", "campaigns"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for kind, blocks in groupby(examples(page), lambda block: "file" if block[1] else block[0]):
        blocks = list(blocks)
        if kind == "file":
            for _, name, text in blocks:
                (tmp_path / name).write_text(text, encoding="utf-8")
        elif kind == "python":
            run(["-c", "\n".join(text for *_, text in blocks)], tmp_path)
        else:
            for line in "".join(text for *_, text in blocks).splitlines():
                run(["-m", *shlex.split(line, comments=True)], tmp_path)


def test_the_paper_is_reproduced(tmp_path):
    lines = run([str(ROOT / "docs" / "paper.py"), "figures"], tmp_path).splitlines()[1:-1]
    assert len(lines) == 23
    for line in lines:
        paper, found = map(float, line[44:65].split())
        assert found == pytest.approx(paper, rel=0.1 if "misprint" in line else 0.01), line
    assert len(list((tmp_path / "figures").glob("*.png"))) == 7


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", file.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_page_of_notes_is_as_the_code_declares_them():
    written = runpy.run_path(str(ROOT / "docs" / "write_notes.py"))["page"]()
    assert (ROOT / "docs" / "notes.md").read_text("utf-8") == written, "Run `make docs`."


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = (
        (ROOT / name).read_text("utf-8") for name in ("README.md", "docs/reference.md")
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in dmsim.__all__ if not re.search(rf"`{name}\b", reference)] == []
