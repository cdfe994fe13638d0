"""Run the Python blocks of a page of the manual as one script. Its figure lands in this folder."""

import argparse
import re
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("page", type=Path, help="such as docs/tutorial.md")
page = parser.parse_args().page
blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "__main__"})
