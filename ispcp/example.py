"""A small home provider: it vouches for its drivers, checks a host's invoices, and pays them when told to."""

from datetime import UTC, datetime, timedelta
from uuid import UUID, uuid4

import ispcp
from ispcp import Call


class Home:
    """Its one peer is the `host`. All is in memory; a real one commits each reply together with its effect."""

    def __init__(self, host: ispcp.Client, hosts_key: str, drivers: set[str]) -> None:
        self.host, self.peers, self.drivers = host, {hosts_key: "host"}, drivers
        self.replies: dict[UUID, ispcp.Answered] = {}
        self.given: dict[str | None, str] = {}  # the driver of each authid that no bill has used
        self.invoices: dict[str, ispcp.PaymentRequest] = {}

    async def identify(self, key: str) -> str | None:
        return self.peers.get(key)

    async def recall(self, peer: str, reqid: UUID) -> ispcp.Answered | None:
        return self.replies.get(reqid)

    async def authorize(self, call: Call[str, ispcp.AuthorizeRequest]) -> ispcp.AuthorizeReply:
        reply = ispcp.AuthorizeReply(status="unknown")
        if call.request.userid in self.drivers and not call.request.cpid:
            expires = datetime.now(UTC) + timedelta(minutes=15)
            reply = ispcp.AuthorizeReply(status="accepted", authid=str(uuid4()), expires=expires)
            self.given[reply.authid] = call.request.userid
        self.replies[call.request.reqid] = call.answered(reply)
        return reply

    async def payment_requested(self, call: Call[str, ispcp.PaymentRequest]) -> ispcp.Verdict:
        invoice = call.request
        try:
            bills = (await self.host.bills(ispcp.BillRequest(billids=invoice.billids))).bills
        except ispcp.PeerError as error:
            raise ispcp.Problem(503, str(error)) from None
        if invoice.invoiceid not in self.invoices:
            ours = {bill.authid: bill for bill in bills if self.given.get(bill.authid) == bill.userid}
            if sum(bill.amount for bill in ours.values()) != invoice.amount:
                return ispcp.Verdict(status="disputed", reason="we authorized less", billids=invoice.billids)
            self.given = {authid: driver for authid, driver in self.given.items() if authid not in ours}
            self.invoices[invoice.invoiceid] = invoice
        return ispcp.Verdict(status="accepted")

    async def pay(self, invoiceid: str, reference: str) -> ispcp.Verdict:
        owed = self.invoices[invoiceid].model_dump(include={"invoiceid", "amount", "currency"})
        notice = ispcp.PaymentNotice(paymentid=invoiceid, paid_at=datetime.now(UTC), reference=reference, **owed)
        return await self.host.report_payment(notice)

    async def bills(self, call: Call[str, ispcp.BillRequest]) -> ispcp.BillReply:
        return ispcp.BillReply(bills=[])  # it has no chargers

    async def payment_reported(self, call: Call[str, ispcp.PaymentNotice]) -> ispcp.Verdict:
        return ispcp.Verdict(status="disputed", reason="the invoice is unknown")
