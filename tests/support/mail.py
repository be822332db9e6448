import asyncio
import email
import email.policy
import re

from aiosmtpd.smtp import SMTP

from tests.support.waiting import until


class Inbox:
    """What a real SMTP server takes in."""

    def __init__(self):
        self.messages, self.refusals = [], []

    async def serve(self, stack, tls=None, **options):
        server = await asyncio.get_running_loop().create_server(
            lambda: SMTP(self, hostname="localhost", **options), "127.0.0.1", 0, ssl=tls
        )
        stack.callback(server.close)
        return server.sockets[0].getsockname()[1]

    async def handle_RCPT(self, _server, _session, envelope, address, _options):  # noqa: N802
        if self.refusals:
            return self.refusals.pop(0)
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):  # noqa: N802
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        assert envelope.rcpt_tos == [self.messages[-1]["To"]]
        return "250 OK"

    def headings(self):
        return sorted((message["To"], message["Subject"]) for message in self.messages)

    async def settings(self, stack, sender="csms@example.org"):
        """Those of a server that sends its mail here."""
        return {"smtp_url": f"smtp://127.0.0.1:{await self.serve(stack)}", "email_from": sender}

    async def take(self):
        """Wait for a message, and take it out."""
        await until(lambda: self.messages)
        return self.messages.pop(0)


def link_in(message):
    return re.search(r"http\S+", message.get_content())[0]


def code_in(message):
    return re.search(r"^\d{4} \d{4}", message.get_content(), re.MULTILINE)[0]
