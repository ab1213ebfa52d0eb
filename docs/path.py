"""Draws the picture of the estimators' page from that page's own examples."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent
names = {}
for source in re.findall(r"```python\n(.*?)```", (DOCS / "estimators.md").read_text("utf-8"), re.S):
    exec(source, names)
names["figure"].savefig(DOCS / "path.png")
