"""Writes docs/explanation/papers.md from the `section()` of every `*_claims.py` here."""

import importlib
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "explanation" / "papers.md"
RECORDS = ROOT.parent / "shared" / "data" / "norway_trondheim.csv"

_INTRODUCTION = """# The papers, measured

Each paper's claims, beside what fairamp's code gives. `python -m benchmarks.papers`, a part of `make bench`, measures
all of this and writes the page, so change the scripts and not the page.
[Performance](performance.md) names the machine."""


def main(page: Path = PAGE, records: Path = RECORDS) -> None:
    if not records.exists():
        print(f"papers: {records} is absent, so {page.name} is left as it is", file=sys.stderr)
        return
    sections = [_INTRODUCTION]
    for file in sorted(Path(__file__).parent.glob("*_claims.py")):
        print(f"papers: measuring {file.stem.replace('_', ' ')}", file=sys.stderr)
        sections.append(importlib.import_module(f"benchmarks.{file.stem}").section().strip())
    page.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"papers: wrote {page}", file=sys.stderr)


if __name__ == "__main__":
    main()
