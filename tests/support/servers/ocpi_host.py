"""A scripted OCPI partner as the host of our drivers: it has chargers, takes commands, and reports Sessions."""

from tests.support.sample_data.partner_objects import TAKES_COMMANDS, connector, evse, location

FIRST, SECOND, CARDS_ONLY = "FR*PAR*E1", "FR*PAR*E2", "FR*PAR*E3"
CARDS = "04A1B2C0", "04A1B2C1"  # of Ann and of Bob


class Host:
    def __init__(self, partner):
        self.partner, self.clock = partner, partner.provider.clock
        self.response, self.result, self.message = "ACCEPTED", "ACCEPTED", []  # a result of None is never sent
        partner.answers["POST", "commands"] = self._answer

    async def open(self):
        for name, card in zip(("Ann", "Bob"), CARDS, strict=True):
            await self.partner.provider.run("token add", id=card, driver=name)
        price = {"type": "ENERGY", "price": 0.4, "vat": 20, "step_size": 1}
        await self.put("tariffs", id="T", currency="EUR", elements=[{"price_components": [price]}])
        fast = self.plug("B", standard="IEC_62196_T2_COMBO", power_type="DC", max_electric_power=150_000)
        evses = [self.evse(SECOND, [fast, self.plug("A")], status="CHARGING"), self.evse(FIRST)]
        await self.location("L1", "Gare <b>Nord</b>", "48.881", evses)
        await self.location("L2", "Mairie", "48.900", [self.evse(CARDS_ONLY, capabilities=["RFID_READER"])])
        return self

    def plug(self, name, **fields):
        return connector(name, tariff_ids=["T"], last_updated=self.clock.stamp()) | fields

    def evse(self, evse_id, connectors=None, **fields):
        usual = {"connectors": connectors or [self.plug("1")], "capabilities": TAKES_COMMANDS}
        return evse(f"u{evse_id[-1]}", evse_id, **usual, last_updated=self.clock.stamp()) | fields

    async def location(self, location_id, name, latitude, evses, **fields):
        place = {"city": "Paris", "postal_code": "75010", "coordinates": {"latitude": latitude, "longitude": "2.355"}}
        await self.put("locations", **location(location_id, *evses, name=name, **self.owned(**place | fields)))

    def owned(self, **fields):
        return {"country_code": "FR", "party_id": "PAR", "last_updated": self.clock.stamp()} | fields

    async def put(self, module, **fields):
        answer = await self.partner.call("PUT", module, "RECEIVER", f"FR/PAR/{fields['id']}", self.owned(**fields))
        assert answer.code == 1000, answer

    def session(self, name, status="ACTIVE", card=CARDS[0], *, command=None, **fields):
        token = {"country_code": "DE", "party_id": "ALP", "uid": card, "type": "RFID", "contract_id": "DE-ALP-C0"}
        place = {"location_id": "L1", "evse_uid": "u1", "connector_id": "1", "start_date_time": self.clock.stamp()}
        origin = {"auth_method": "COMMAND" if command else "WHITELIST", "cdr_token": token}
        origin |= {"authorization_reference": command["authorization_reference"].upper()} if command else {}
        return self.owned(id=name, status=status, kwh=0, currency="EUR", **place, **origin) | fields

    async def report(self, *what, **fields):
        await self.put("sessions", **self.session(*what, **fields))

    def sent(self, kind):
        return [each.body for each in self.partner.asked("POST", "commands") if each.path == kind]

    async def tell(self, command, result):
        return await self.partner.send("POST", command["response_url"], {"result": result, "message": self.message})

    async def _answer(self, asked):
        if self.result and self.response == "ACCEPTED":
            await self.tell(asked.body, self.result)  # it overtakes the response
        return {"result": self.response, "timeout": 90}
