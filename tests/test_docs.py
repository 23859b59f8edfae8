import re
from pathlib import Path

import pytest

PAGES = {
    page.name: code
    for page in sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
    if (code := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run_and_their_own_checks_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(PAGES[page]), page, "exec"), {"__name__": __name__})
