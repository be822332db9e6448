"""The rows of `drivers` that are no drivers: an owner's visitors together, and an owner as the provider's customer."""

from csms.db.pool import Db


async def visitors_account(db: Db, owner_id: int) -> int:
    """Return the id of the account to which all of an owner's visitors are billed. The first call adds it."""
    add = "insert into drivers (name, kind, owner_id) values ('Visitors', 'visitors', $1) on conflict do nothing"
    await db.execute(add, owner_id)
    return int(await db.fetchval("select id from drivers where kind = 'visitors' and owner_id = $1", owner_id))


async def owner_account(db: Db, owner_id: int) -> int:
    """Return the id of an owner's account in the provider's books, after giving it the owner's present details."""
    query = """insert into drivers (kind, stands_for, owner_id, name, address, country, vat_id, iban)
               select 'owner', id, 1, coalesce(legal_name, name), address, country, vat_id, iban
               from owners where id = $1
               on conflict (stands_for) do update set name = excluded.name, address = excluded.address,
                   country = excluded.country, vat_id = excluded.vat_id, iban = excluded.iban
               returning id"""
    return int(await db.fetchval(query, owner_id))
