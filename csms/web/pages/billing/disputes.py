"""Why a bill is disputed, in words for a caretaker on either side. What the servers exchange has protocol words."""

import re

from csms.common.messages import VERBATIM, Message
from csms.languages.language import Language, translatable
from csms.web.pages.framework.wording import sentence

_PLAIN = {
    "invoiceid-reused": translatable("The invoice's number was used before, for a different invoice."),
    "bill-not-returned": translatable("The invoice names this bill, but the sender's server did not deliver it."),
    "bill-named-twice": translatable("The invoice names this bill twice."),
    "bill-on-another-invoice": translatable("This bill is already on another invoice."),
    "credit-without-bill": translatable("It cancels a bill that the sender's server did not deliver."),
    "bill-credited-already": translatable("It cancels a bill that was cancelled before."),
    "credit-differs-from-bill": translatable("Its amount differs from the bill that it cancels."),
    "bill-negative": translatable("Its amount, its VAT or its energy is negative."),
    "authid-never-given": translatable("The driver's provider never allowed this charge."),
    "authid-used-twice": translatable("The driver's provider allowed one charge, and was billed for several."),
    "authid-expired": translatable("The charge began after its permission had expired."),
    "bill-without-vat": translatable("It has no VAT, and the driver's provider has set no VAT rate to add."),
    "offline-bill-unknown-user": translatable("The driver's provider was not asked first, and does not know the card."),
    "offline-bill-refused-token": translatable("The driver's provider was not asked first, and would have refused."),
    "offline-bills-over-cap": translatable("The driver's provider was not asked first, and its limit is used up."),
}
_WITH_DAYS = {
    "offline-bill-too-old": translatable("The driver's provider was not asked first, and the bill came very late."),
    "bill-starts-before-authid": translatable("The charge began long before the driver's provider allowed it."),
}
_PREFIXES = re.compile(r"^(bill \S+: )?(held for review: )?")


def dispute_reason(language: Language, reason: Message | None) -> str:
    """Return an objection to a bill. A peer's comes as English text, which we know if it is one of our own."""
    if reason is None:
        return language.gettext("No reason was given.")
    if reason.code == "bill-held-for-review":
        return dispute_reason(language, Message.of(reason.values["reason"]))
    code = reason.code
    if code == VERBATIM:
        text = _PREFIXES.sub("", str(reason))
        if not (code := next((each for each in _PLAIN if str(Message(each)) == text), "")):
            return language.gettext("The reason given: “{reason}”", reason=text)
    plain = _PLAIN.get(code) or _WITH_DAYS.get(code)
    return language.gettext(plain) if plain else sentence(language, reason)
