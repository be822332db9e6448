import re
from collections import Counter


async def crawl(visitor, first="/"):
    """Each page that links lead to, with the page that led there. Of each form or result, one is enough."""
    waiting, seen, forms = [(first, "")], {first}, Counter()
    while waiting:
        path, source = waiting.pop()
        yield path, source, (page := await visitor.get(path))
        for link in sorted({*page.links, page.headers.get("Location", "")}):
            address = re.sub(r"[?&]back=[^&]*", "", link.partition("#")[0])
            if link.startswith("/") and address not in seen and not re.search("export|^/language/", link):
                seen.add(address)
                forms[route := link.partition("?")[0]] += 1
                if forms[route] <= (3 if route.endswith("print") else 1) or not route.startswith("/do/"):
                    waiting.append((link, path))
