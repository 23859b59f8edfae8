"""The examples of the README and of docs/, run as they are printed."""

import re
import shlex
from pathlib import Path

import pytest
from example_files import Examples

from diffjax.cli import main

ROOT = Path(__file__).parents[1]
FILES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = {file.name: file.read_text("utf-8") for file in FILES}


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL))


def commands(page):
    lines = blocks(page, "sh").replace("\\\n", "").replace(" && ", "\n").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("diffjax ")]


def expanded(word):
    return ("*" in word and sorted(map(str, Path().glob(word)))) or [word]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_runs_and_its_own_checks_hold(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page == "README.md":
        Examples(request).brain()
    exec(compile(blocks(page, "python"), page, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_the_commands_run_one_after_another(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    Examples(request).write_for(page)
    for typed in commands(page):
        words = [found for word in typed for found in expanded(word)]
        for flag in {"--count", "--track"} & set(words):  # of streamlines, which only cost time
            words[words.index(flag) + 1] = "500"
        assert main(words) == 0, shlex.join(words)
        assert "-o" not in words or any(Path().glob(words[words.index("-o") + 1] + "*"))


def test_no_example_escapes_by_naming_no_language():
    for page, text in PAGES.items():
        for language, code in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
            assert language or not re.search(r"diffjax |dj\.", code), page
