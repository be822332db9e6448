def ocpi(per_kwh, vat=None, currency="EUR", **changes):
    component = {"type": "ENERGY", "price": per_kwh, "vat": vat, "step_size": 1} | changes
    return {"id": "1", "currency": currency, "elements": [{"price_components": [component]}]}
