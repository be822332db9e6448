"""`csms bill cdr`: a bill of ours as its peer gets it."""

from pydantic_core import to_json

from csms.billing.admin.bills import OneBill
from csms.common.errors import NotFound
from csms.operations.declare import Context, Download, Role, operation
from csms.operations.token_masks import hide_tokens


@operation("bill cdr", "GET /bills/{id}/cdr", Role.VIEWER, example="17 --out cdr.json")
async def download_cdr(ctx: Context, one: OneBill) -> Download:
    """Save the CDR that an OCPI peer gets for a bill."""
    cdr = await ctx.db.fetchval("select document from ocpi_sent_cdrs where bill_id = $1", one.id)
    if cdr is None:
        raise NotFound("bill-has-no-cdr", id=one.id)
    token = cdr["cdr_token"]
    await hide_tokens(ctx.db, ctx.principal, shown := [{"token": token[name]} for name in ("uid", "contract_id")])
    if shown[0]["token"] != token["uid"]:
        token["uid"], token["contract_id"] = (each["token"] for each in shown)
        cdr.pop("signed_data", None)  # it names the token
    return Download.of(f"cdr-{one.id}.json", to_json(cdr, indent=2) + b"\n")
