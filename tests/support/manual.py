"""Find and run the examples in the manual's pages."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_page(page, languages="python"):
    """Run the page's blocks in order, in the current folder, and return the names they define."""
    namespace = {}
    for code in blocks(page, f"(?:{languages})"):
        exec(compile(code, page.name, "exec"), namespace)
    return namespace
