"""The manual's links lead somewhere, and its examples of single fits run."""

import re

import pytest


def test_every_link_has_its_page_and_heading(checkout):
    for page in [checkout / "README.md", checkout / "examples/README.md", *checkout.glob("docs/*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in slugs, f"{page.name} links to {file}#{anchor}"


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/fitting.md",
        "docs/intervals.md",
        "docs/using.md",
        "docs/space.md",
        "docs/own-method.md",
        "docs/which-noise.md",
    ],
)
def test_the_examples_fit(checkout, monkeypatch, page):
    monkeypatch.chdir(checkout)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (checkout / page).read_text("utf-8"), re.S):
        exec(block, names)
    assert names["result"].status == "ok"
