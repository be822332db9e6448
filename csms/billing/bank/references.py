"""Finding references in what a payer wrote, and sharing an amount between invoices. No I/O."""

import re
from collections.abc import Sequence
from decimal import Decimal

from stdnum import iso11649

from csms.billing.bank.formats.model import squeezed

_MAX_PIECES, _MAX_LENGTH = 32, 40  # of one number
_MAX_SUBSET_BITS = 10**8


def phrases(text: str) -> list[str]:
    """Return each run of whole words and numbers in a text, squeezed. So ALPHA-000001 is not found in ALPHA-0000012."""
    pieces, found = re.findall(r"[A-Z]+|[0-9]+", re.sub(r"[^\x00-\x7f]", "", text).upper()), {}
    for first in range(len(pieces)):
        phrase = ""
        for piece in pieces[first : first + _MAX_PIECES]:
            if len(phrase := phrase + piece) > _MAX_LENGTH:
                break
            found[phrase] = True
    return [*found]


def numbers_in(text: str) -> list[str]:
    """Return the phrases that could be an invoice's number or a debit's id."""
    return [phrase for phrase in phrases(text) if len(phrase) >= 4 and not phrase.isalpha()]


def payment_references(text: str) -> list[str]:
    """Return the references in a text that look like ours and have the right check digits. Digits may follow one."""
    found = re.findall(r"RF\d{10,16}", squeezed(text))
    return [each[:end] for each in found for end in range(12, len(each) + 1) if iso11649.is_valid(each[:end])]


def is_distinctive(number: str) -> bool:
    """Say whether a number that somebody chose is unlikely to stand in a text by chance, as a year or a day does."""
    return not (number := squeezed(number)).isalpha() and len(number) >= (10 if number.isdigit() else 6)


def spread(amount: Decimal, owed: Sequence[Decimal]) -> list[Decimal]:
    """Share an amount between invoices in their order. The last also gets what is too much."""
    shares = []
    for each in owed[:-1]:
        shares.append(share := min(amount, max(each, Decimal(0))))
        amount -= share
    return [*shares, amount]


def only_subset(cents: Sequence[int], total: int) -> list[int] | None:
    """Return the places of the amounts that add up to `total`, if exactly one choice of them does."""
    if total < 0 or total * len(cents) > _MAX_SUBSET_BITS:
        return None
    # Bit n says that some choice adds up to n, or that several do.
    reached, several, mask = [1], 0, (2 << total) - 1
    for amount in cents:
        shift = min(amount, total + 1)
        several = (several | several << shift | reached[-1] & reached[-1] << shift) & mask
        reached.append((reached[-1] | reached[-1] << shift) & mask)
    if not reached[-1] >> total or several >> total:
        return None
    places = []
    for place in reversed(range(len(cents))):
        if not reached[place] >> total & 1:
            places.append(place)
            total -= cents[place]
    return places
