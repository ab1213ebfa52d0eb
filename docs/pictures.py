"""Draws the picture of each page that ends with one, by running that page's own examples.

With arguments, it draws only the pages that have those names.
"""

import re
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent

for page in sorted(DOCS.rglob("*.md")):
    text = page.read_text("utf-8")
    sources = re.findall(r"```python\n(.*?)```", text, re.S)
    if re.search(r"^figure\b", "".join(sources), re.M) and page.stem in (
        sys.argv[1:] or [page.stem]
    ):
        names = {}
        for source in sources:
            exec(compile(source, str(page), "exec"), names)
        names["figure"].savefig(page.parent / re.findall(r"!\[.*\]\((.*\.png)\)", text)[-1])
