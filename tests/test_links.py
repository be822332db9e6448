"""Every relative link in the documents leads to a file, and to a heading if it names one."""

import functools
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "ispcp/README.md")]
PAGES += sorted(ROOT.glob("docs/**/*.md"))


@functools.cache
def tokens_of(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def anchors_of(page):
    """The anchors that GitHub makes of the headings. It numbers those that repeat."""
    seen = Counter()
    for opening, heading in pairwise(tokens_of(page)):
        if opening.type == "heading_open":
            text = "".join(part.content for part in heading.children)
            anchor = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def broken_links_in(page):
    parts = [part for token in tokens_of(page) for part in token.children or ()]
    for link in filter(None, (part.attrGet("href") or part.attrGet("src") for part in parts)):
        url = urlsplit(link)
        target, anchor = (page.parent / unquote(url.path)).resolve() if url.path else page, unquote(url.fragment)
        if not url.scheme and not (target.exists() and (not anchor or anchor in anchors_of(target))):
            yield link


def test_every_relative_link_and_anchor_resolves():
    broken = [f"{page.relative_to(ROOT)}: {link}" for page in PAGES for link in broken_links_in(page)]
    assert not broken, "\n".join(broken)


def test_a_missing_file_or_heading_is_found(tmp_path):
    good = "[a](#the-csms-command) [b](page.md#the-csms-command-1) [c](https://example.org/x) `[d](code.md)`"
    bad = "[e](#gone) ![f](gone.png) [g](gone.md#x)"
    (page := tmp_path / "page.md").write_text(f"# The `csms` command\n## The csms command?\n{good} {bad}\n")
    assert [*broken_links_in(page)] == ["#gone", "gone.png", "gone.md#x"]
