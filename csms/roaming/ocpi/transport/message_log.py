"""The latest messages of each link, for the operator. No token and no driver's id is stored with them."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple
from urllib.parse import unquote

from csms.common.messages import Message
from csms.common.rate_limit import TokenBucket
from csms.common.text import printable
from csms.db.pool import OUTAGE
from csms.operations.token_masks import mask_card
from csms.roaming.ocpi.transport.envelope import authorization_header
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services

MAX_MESSAGES = 200  # of a link's successes, and as many of its failures
MAX_TEXT_LENGTH = 2000

_SECRET = "***"
_MIN_QUOTED_LENGTH = 4  # a shorter id in a free text is more likely something else
_PAGING_PARAMETERS = ("date_from", "date_to", "offset", "limit", "type")
# A field and its value, even in a body that is cut off or is not valid JSON.
_FIELD = re.compile(
    r'(?i)("(token|signed_data|plain_data|uid|contract_id|visual_number|group_id|authorization_reference)"\s*:\s*)'
    r'(?:"((?:[^"\\]|\\.)*+)"?|(\d+))'
)
_IN_CARD_LIST = re.compile(r'"publish_allowed_to"(?:[^]"]|"(?:[^"\\]|\\.)*+")*+$')  # a private Location has one
_HIDDEN_WHOLE = ("token", "signed_data", "plain_data")  # a signed reading names its card

# The log need not wait for the disk.
_STORE = """
    with trimmed as (delete from ocpi_messages where id in (
        select id from ocpi_messages where peer_id = $1 and (problem is null) = ($7::jsonb is null)
        order by id desc offset $11 - 1 for update skip locked))
    insert into ocpi_messages
        (peer_id, at, direction, method, url, http_status, problem, correlation_id, request, answer)
    select id, $2, $3, $4, $5, $6, $7, $8, $9, $10 from peers
    where id = $1 and set_config('synchronous_commit', 'off', true) = 'off' for key share"""


@dataclass
class Exchange:
    """A request and its answer, as they went over the wire."""

    direction: Literal["received", "sent"]
    method: str
    url: str
    token: str
    correlation_id: str
    request: bytes = b""
    http_status: int | None = None
    answer: bytes = b""
    problem: Message | None = None


class MaskedExchange(NamedTuple):
    """The texts of an exchange, as people may see them."""

    url: str
    request: str
    answer: str
    problem: Message | None


class LinkLog:
    """Stores exchanges. In a flood it passes over most of them, so that a long list costs next to nothing."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._rates: dict[tuple[int, bool], TokenBucket] = defaultdict(lambda: TokenBucket(per_second=2, burst=50))

    async def record(self, link: Link, exchange: Exchange) -> None:
        """Store an exchange. If the database is down, only the entry is lost."""
        clock, rate = self._services.clock, self._rates[link.peer.id, exchange.problem is None]
        if rate.seconds_until_free(clock.monotonic()):
            return
        rate.spend(clock.monotonic())
        url, request, answer, problem = masked(exchange, link.endpoints)
        with contextlib.suppress(*OUTAGE):
            await self._services.pool.execute(
                _STORE,
                *(link.peer.id, clock.now(), exchange.direction, exchange.method[:20], url, exchange.http_status),
                *(problem, exchange.correlation_id, request, answer, MAX_MESSAGES),
            )


def masked(exchange: Exchange, endpoints: Mapping[str, str]) -> MaskedExchange:
    """Mask the tokens and ids in their fields, and then wherever else they are quoted, as in an error's text."""
    found = {exchange.token: _SECRET}
    module, url = _masked_url(exchange.url, endpoints, found)

    def mask_field(match: re.Match[str]) -> str:
        name, value = match[2].lower(), match[3] or match[4] or ""
        if name == "uid" and module == "locations" and not _IN_CARD_LIST.search(match.string, 0, match.start()):
            return match[0]  # an EVSE's
        found[value] = _SECRET if name in _HIDDEN_WHOLE else mask_card(value)
        return f'{match[1]}"{found[value]}"'

    # More is read than is kept, since masking shortens it.
    bodies = [body[: 4 * MAX_TEXT_LENGTH].decode(errors="replace") for body in (exchange.request, exchange.answer)]
    request, answer = (_FIELD.sub(mask_field, " ".join(body.split())) for body in bodies)
    shown, problem = _quote_masker(found), exchange.problem
    if problem and (text := shown(str(problem))) != str(problem):
        problem = Message.of(text)
    return MaskedExchange(shown(url), shown(request), shown(answer), problem)


def _masked_url(url: str, endpoints: Mapping[str, str], found: dict[str, str]) -> tuple[str | None, str]:
    """Return a URL's module, if it is one with a `uid`, and the URL without a card's id or an unknown parameter."""
    path, _, query = url.partition("?")
    kept = [each for each in query.split("&") if each.partition("=")[0] in _PAGING_PARAMETERS]
    query = "?" + unquote("&".join(kept)) if kept else ""
    bases = [
        (base.rstrip("/"), name.split()[0]) for name, base in endpoints.items() if path.startswith(base.rstrip("/"))
    ]
    if not bases and (own := re.match(r".*?/(tokens|locations)\b", path)):
        bases = [(own[0], own[1])]
    base, module = max(bases, key=lambda each: len(each[0]), default=(path, None))
    segments = path.removeprefix(base).split("/")
    if module == "tokens":
        for place, segment in enumerate(segments):
            is_party = place < 3 < len(segments) and len(segment) <= 3 and "authorize" not in segments
            if segment not in ("", "authorize") and not is_party:
                segments[place] = found[unquote(segment)] = mask_card(unquote(segment))
    return module, base + "/".join(segments) + query


def _quote_masker(found: dict[str, str]) -> Callable[[str], str]:
    """Return a function that masks these values in a text, and makes it fit to be stored and shown."""
    encoded = [
        authorization_header(value, plain=False).split()[1] for value in found if value and found[value] == _SECRET
    ]
    masks = {value.lower(): mask for value, mask in found.items()} | {value.lower(): _SECRET for value in encoded}
    quoted = sorted((value for value in masks if _MIN_QUOTED_LENGTH <= len(value) <= 400), key=len, reverse=True)

    def shown(text: str) -> str:
        for value in quoted:
            if value in text.lower():
                text = re.sub(re.escape(value), masks[value].replace("\\", ""), text, flags=re.IGNORECASE)
        return printable(text[:MAX_TEXT_LENGTH])[:MAX_TEXT_LENGTH]

    return shown
