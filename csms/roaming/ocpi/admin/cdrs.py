"""`csms bill cdr` and `csms invoice cdr`: the CDRs that we and our peers have sent."""

import re
from typing import Any

from pydantic import Field
from pydantic_core import to_json

from csms.billing.admin.bills import OneBill
from csms.billing.admin.invoices import OneInvoice
from csms.billing.invoices.views import find_invoice
from csms.billing.peer_bills.originals import cdr_of_bill
from csms.common.errors import NotFound
from csms.common.values import ExternalId
from csms.operations.declare import Context, Download, Role, operation
from csms.operations.token_masks import hide_tokens


class HeldBill(OneInvoice):
    """A bill on a peer's invoice that is not booked, and so has no id."""

    bill: ExternalId = Field(description="The bill's billid.")


@operation("bill cdr", "GET /bills/{id}/cdr", Role.VIEWER, example="17 --out cdr.json")
async def download_cdr(ctx: Context, one: OneBill) -> Download:
    """Save a bill's CDR, as it went to an OCPI peer or came from one."""
    if (cdr := await cdr_of_bill(ctx.db, one.id)) is None:
        raise NotFound("bill-has-no-cdr", id=one.id)
    return await _as_file(ctx, cdr, f"cdr-{one.id}.json")


@operation("invoice cdr", "GET /invoices/{id}/cdr", Role.VIEWER, example="3 --bill C17@NL-BET --out cdr.json")
async def download_held_cdr(ctx: Context, given: HeldBill) -> Download:
    """Save the CDR of a held or rejected bill."""
    query = """select o.document from original_bills o join disputed_bills d using (billid)
               where d.invoice_id = $1 and o.peer_id = $2 and billid = $3"""
    invoice = await find_invoice(ctx.db, given.id)
    if (cdr := await ctx.db.fetchval(query, invoice["id"], invoice["peer_id"], given.bill)) is None:
        raise NotFound("bill-not-disputed", invoice=given.id, billid=given.bill, field="bill")
    return await _as_file(ctx, cdr, "cdr.json")


async def _as_file(ctx: Context, cdr: dict[str, Any], name: str) -> Download:
    """Return a CDR, without its token if the caller may not see that. A peer may repeat a card's id in any field."""
    token = cdr["cdr_token"]
    uid, named = token["uid"], [key for key in ("uid", "contract_id") if isinstance(token.get(key), str)]
    await hide_tokens(ctx.db, ctx.principal, shown := [{"token": token[key]} for key in named])
    if (mask := shown[0]["token"]) != uid:
        token |= {key: each["token"] for key, each in zip(named, shown, strict=True)}
        cdr.pop("signed_data", None)  # it names the token
        cdr = _replaced(cdr, re.compile(re.escape(uid), re.IGNORECASE), mask)
    return Download.of(name, to_json(cdr, indent=2) + b"\n")


def _replaced(value: Any, uid: re.Pattern[str], mask: str) -> Any:
    if isinstance(value, dict):
        return {key: _replaced(inner, uid, mask) for key, inner in value.items()}
    if isinstance(value, list):
        return [_replaced(inner, uid, mask) for inner in value]
    return uid.sub(lambda _: mask, value) if isinstance(value, str) else value
