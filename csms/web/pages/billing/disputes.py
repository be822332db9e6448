"""Why a bill is disputed, in words for a caretaker on either side. What the servers exchange has protocol words."""

from csms.billing.invoices.views import DisputedBill
from csms.billing.peer_bills.check import without_hold
from csms.common.messages import VERBATIM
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
    "offline-bill-too-old": translatable("The driver's provider was not asked first, and the bill came very late."),
    "bill-starts-before-authid": translatable("The charge began long before the driver's provider allowed it."),
}
# Our own objections of these kinds have figures, which say more. A peer gives only the code.
_WITHOUT_FIGURES = {
    "invoice-total-differs": translatable("The invoice's amount is not the sum of its bills."),
    "bill-in-other-currency": translatable("It is not in the currency of the invoice."),
    "bill-ends-before-start": translatable("The charge ends before it starts."),
    "bill-ends-in-future": translatable("The charge ends in the future."),
    "bill-unusual": translatable("Its amount or its energy is far higher than usual."),
    "quoted-tariff-differs": translatable("Its amount does not fit the price that was quoted."),
    "own-tariff-differs": translatable("Its amount does not fit its own tariff."),
}


def dispute_reason(language: Language, bill: DisputedBill) -> str:
    """Return the objection to a bill. If a peer gave no code that we know, its own words are quoted."""
    if known := (_PLAIN | _WITHOUT_FIGURES).get(bill.peer_cause or ""):
        return language.gettext(known)
    if bill.reason is None:
        return language.gettext("No reason was given.")
    reason = without_hold(bill.reason)
    if reason.code == VERBATIM:
        return language.gettext("The reason given: “{reason}”", reason=reason)
    return language.gettext(_PLAIN[reason.code]) if reason.code in _PLAIN else sentence(language, reason)
