"""The tutorials and the examples of model reduction work as they are written, and the manual's links lead somewhere."""

import re
import shlex

import pytest
from launch import ROOT, pkn, python


@pytest.mark.parametrize("name", ["sounding", "matrix"])
def test_a_tutorial_runs_to_its_check(name, tmp_path):
    text = (ROOT / "docs" / f"tutorial-{name}.md").read_text()
    blocks = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
    assert "assert" in blocks[-1][1]
    for language, code in blocks:
        if language == "toml":
            (tmp_path / f"{name}.toml").write_text(code)
        elif language == "python":
            python("-c", code, cwd=tmp_path)
        else:
            for line in code.splitlines():
                pkn(*shlex.split(line)[1:], cwd=tmp_path)


def test_the_examples_of_model_reduction_run_in_their_order(tmp_path):
    text = (ROOT / "docs" / "reduction.md").read_text()
    python("-c", "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), cwd=tmp_path)
    commands = re.findall(r"^pkn (.*)", "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)), re.MULTILINE)
    for command in commands:
        pkn(*shlex.split(command, comments=True), cwd=tmp_path)
    assert (tmp_path / "outputs.csv").exists()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken
