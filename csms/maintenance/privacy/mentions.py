"""Erasing what names a driver from records that are not the driver's own: logs, lists and stored messages."""

import re

from csms.db.pool import Db

# The JSON columns that hold messages or a charger's own words. A test fails for a new one that nobody has looked at.
MESSAGE_COLUMNS = """
    alerts.details alerts.history attempts.reason bay_outages.cause charger_tests.doing charger_tests.steps
    disputed_bills.doubt
    disputed_bills.reason emergency_offers.cause emergency_visits.timing events.details jobs.progress
    card_payments.problem grid_cap_inputs.problem price_series.problem invoice_mails.problem
    ocpi_pulls.error ocpi_pulls.skipped ocpi_pushes.error ocpi_messages.problem
    outbox.last_error pauses.reason repairs.example setups.offline_problem setups.problems webhooks.last_error"""
# Free text is what lies below one of the first keys, except below one of the second. The rest is read by programs.
_TEXT_KEYS, _DATA_KEYS = {"text", "values", "cause", "reason", "detail", "details"}, {"code", "time", "decimal"}

_NAMES_TOKEN = "key in ('token', 'card', 'vehicle', 'parent')"
_TOKEN_FIELDS = {"events": _NAMES_TOKEN, "audit_entries": f"{_NAMES_TOKEN} or key = 'id' and operation like 'token %'"}
# Whether a text holds one of the words $1 anywhere, whatever its case, separators and JSON escapes.
_QUOTES = r"""translate(lower({}::text), ': -\', '') like any (array(
    select '%' || regexp_replace(bare, '[%_]', '\\\&', 'g') || '%'
    from unnest($1::text[]) word, translate(lower(word), ': -\', '') bare where bare <> ''))"""
_HAS_OCPI_HOST = """select true from ocpi_links join ocpi_parties using (peer_id)
                    where registered_at is not null and role in ('CPO', 'HUB')"""


async def erase_from_logs(db: Db, uids: list[str]) -> None:
    """Erase tokens' and vehicles' ids, as `token_key` gives them, from the logs and from the chargers' lists."""
    for table, holds_token in _TOKEN_FIELDS.items():
        found = f"from jsonb_each_text(t.details) where ({holds_token}) and token_key(value) = any($1)"
        erased = f"(select jsonb_object_agg(key, 'erased'::text) {found})"
        await db.execute(f"update {table} t set details = details || {erased} where exists (select {found})", uids)
    await db.execute("delete from grants where lower(vehicle_id) = any($1)", uids)
    await db.execute("delete from unknown_tokens where token_key(uid) = any($1)", uids)
    if not await db.fetchval(_HAS_OCPI_HOST):  # otherwise the cards are withdrawn there first
        await db.execute("delete from published_cards where card = any($1)", uids)
        await db.execute("delete from ocpi_published where module = 'tokens' and lower(key) = any($1)", uids)
    listed = "select from jsonb_array_elements(entries) entry where token_key(entry->>0) = any($1)"
    await db.execute(f"delete from local_lists where exists ({listed})", uids)
    used = "module = 'sessions' and token_key(document->'cdr_token'->>'uid') = any($1)"
    await db.execute(f"delete from ocpi_received where {used}", uids)
    await db.execute(f"delete from ocpi_messages where {_QUOTES.format('(url || request || answer)')}", uids)
    await db.execute(f"delete from faulty_frames where {_QUOTES.format('frame')}", uids)
    await db.execute(f"""update repairs set example = '"erased"' where {_QUOTES.format("example")}""", uids)


async def erase_from_messages(db: Db, words: list[str]) -> None:
    """Replace these ids and addresses wherever they stand as whole words in the values or text of a stored message.

    A number of up to three digits is left. It identifies nobody, and is far more likely a level or a current.
    """
    if not (words := [word for word in words if not re.fullmatch(r"\d{1,3}", word)]):
        return
    pattern = re.compile(rf"(?<!\w)({'|'.join(map(_spellings, sorted(words, key=len, reverse=True)))})(?!\w)", re.I)
    for table, column in (name.split(".") for name in MESSAGE_COLUMNS.split()):
        rows = await db.fetch(f"select ctid, {column} from {table} where {_QUOTES.format(column)} for update", words)
        for row_id, stored in rows:
            if (erased := _erase(pattern, stored, is_text=isinstance(stored, str))) != stored:
                await db.execute(f"update {table} set {column} = $2 where ctid = $1", row_id, erased)


def _spellings(word: str) -> str:
    """Return a pattern for a word. One as long as a card's number may have separators, as in `CA:FE:12:34`."""
    bare = re.sub("[: -]", "", word)
    return "[: -]*".join(map(re.escape, bare)) if len(bare) >= 8 else re.escape(word)


def _erase(pattern: re.Pattern[str], stored: object, *, is_text: bool) -> object:
    """Return stored JSON with the pattern replaced in its free text."""
    if isinstance(stored, list):
        return [_erase(pattern, each, is_text=is_text) for each in stored]
    if isinstance(stored, dict):
        text_keys = stored.keys() - _DATA_KEYS if is_text else _TEXT_KEYS
        return {key: _erase(pattern, value, is_text=key in text_keys) for key, value in stored.items()}
    return pattern.sub("erased", stored) if is_text and isinstance(stored, str) else stored
