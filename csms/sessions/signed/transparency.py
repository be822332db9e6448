"""Writes a charging session's signed readings as the XML file that the Transparenzsoftware of S.A.F.E. reads."""

import asyncio
import base64
import re
from collections.abc import Sequence
from xml.sax.saxutils import escape

from csms.common.errors import NotFound
from csms.db.pool import Db
from csms.operations.declare import Download
from csms.sessions.signed.ocmf import SignedValue, parse, unwrap
from csms.sessions.signed.verification import offered_keys, signing_key

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LINE_ENDS = {"\r": "&#13;"}  # or an XML reader would drop it


async def signed_file(db: Db, session_id: int) -> Download:
    """Return the file of a charging session, or raise `NotFound` if it has no signed readings.

    The records name the token. So the caller must have checked that whoever asks may see it.
    """
    stored, keys = await signed_values_and_keys(db, session_id)
    if not stored:
        raise NotFound("no-signed-readings", id=session_id)
    content = await asyncio.to_thread(transparency_xml, session_id, stored, keys)
    return Download.of(f"signed-readings-{session_id}.xml", content)


async def signed_values_and_keys(db: Db, session_id: int) -> tuple[list[str], list[str]]:
    """Return a charging session's signed values, and the keys that may have signed them."""
    query = """select s.signed_values, g.public_key,
                      array(select k.public_key from meter_keys k join evses e on e.id = s.evse_id
                            where (k.charger_id, k.evse_number) = (e.charger_id, e.number) and k.source is not null
                            order by k.replaced_at <= s.received_at is true, k.id) as known
               from sessions s left join session_signatures g on g.session_id = s.id where s.id = $1"""
    for row in await db.fetch(query, session_id):
        return row["signed_values"], [row["public_key"]] if row["public_key"] else row["known"]
    return [], []


def arranged(stored: Sequence[str], keys: Sequence[str]) -> tuple[dict[SignedValue, str | None], str | None]:
    """Return each value once, `Begin` and `End` first, and the key that has signed or else the first key."""
    values = {value.data: value for value in map(unwrap, stored)}.values()
    records = {value: record for value in values if (record := parse(value))}
    keys = [*keys, *offered_keys([*records.values()])]
    key = signing_key([*records.values()][:1], keys) or next(iter(keys), None)
    # It takes a transaction to be one record with both ends, or one for each end. Any other record stands alone.
    whole = [value for value, record in records.items() if record.has_begin and record.has_end]
    begins = whole or [value for value, record in records.items() if record.has_begin]
    ends = [] if whole else [value for value, record in records.items() if record.has_end]
    contexts = dict.fromkeys(begins[:1], "Begin") | dict.fromkeys(ends[:1], "End")
    return {value: contexts.get(value) for value in [*contexts, *values]}, key


def transparency_xml(session_id: int, stored: Sequence[str], keys: Sequence[str]) -> bytes:
    """Return the file."""
    values, key = arranged(stored, keys)
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', "<values>"]
    for value, context in values.items():
        place = f' transactionId="{session_id}" context="Transaction.{context}"' if context else ""
        lines += [f"  <value{place}>", f"    {_signed_data(value)}"]
        lines += [f'    <publicKey encoding="hex">{key}</publicKey>'] if key and value.is_ocmf else []
        lines.append("  </value>")
    return "\n".join([*lines, "</values>", ""]).encode()


def _signed_data(value: SignedValue) -> str:
    """Return a record's element. The Transparenzsoftware reads OCMF only as plain text, so base64 is a last resort."""
    text = value.data.decode(errors="surrogateescape")
    if _NOT_IN_XML.search(text):
        return f'<signedData encoding="base64">{base64.b64encode(value.data).decode()}</signedData>'
    attributes = ' format="OCMF" encoding="plain"' if value.is_ocmf else ""  # it recognises the other formats
    return f"<signedData{attributes}>{escape(text, _LINE_ENDS)}</signedData>"
