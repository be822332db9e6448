"""Who pays for a driver's charging: the driver, or their employer."""


def payer_sql(driver_id: str, at: str) -> str:
    """Return a subquery for the id of whoever paid for a driver at some time."""
    return f"""coalesce((select was.payer_id from former_payers was where was.driver_id = {driver_id}
                         and was.until > {at} order by was.until, was.id limit 1),
                        (select coalesce(its.payer_id, its.id) from drivers its where its.id = {driver_id}))"""
