"""`csms charger`: passwords and certificates."""

import asyncio
from dataclasses import replace
from datetime import timedelta

from cryptography import x509
from pydantic import Field

from csms.common.errors import BadFile
from csms.common.messages import Message
from csms.fleet import commands
from csms.fleet.admin.chargers import ONE_CHARGER, OneCharger
from csms.fleet.commands import CommandOutcome, CommandResult
from csms.fleet.dispatch import send
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.registration import Credentials, Password, credentials
from csms.fleet.security.ca import as_pem, load_authority
from csms.fleet.security.certificates import CERTIFICATE_SETTLED
from csms.fleet.security.credentials import generated_password, set_password
from csms.fleet.targets import ChargerReply, ChargerSelection, charger_command, command_each, for_each
from csms.fleet.topics import DISCONNECT_WANTED
from csms.operations.declare import Context, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name
from csms.operations.scope import SHARED
from csms.operations.upload import Upload

_KEY_GENERATION_TIME = timedelta(minutes=2)  # small hardware is slow at it


class NewPassword(OneCharger):
    """A charger and its new password."""

    password: Password | None = Field(None, description="The new password. By default, one is generated.")


class RootRequest(ChargerSelection):
    """The root certificate to install, and the chargers that get it."""

    file: Upload | None = Field(None, description="The root certificate as a PEM file. By default, fairamp's own.")


class OneRoot(ChargerSelection):
    """The root certificate to remove, and the chargers to remove it from."""

    serial: Name = Field(description="The certificate's serial number, as `csms charger roots` shows it.")


class RootCertificate(Output):
    """The root certificate of fairamp's own certificate authority, in PEM form."""

    certificate: str


@operation("charger set-password", "POST /chargers/{id}/set-password", Role.OPERATOR, example="CP1", scope=ONE_CHARGER)
async def replace_password(ctx: Context, new: NewPassword) -> Credentials:
    """Set a charger's password on the server. It cannot connect until you type the new password into it."""
    charger = await find_charger(ctx.db, new.id)
    password = new.password.get_secret_value() if new.password else generated_password()
    await set_password(ctx.db, charger.id, await ctx.services.hasher.hash_password(password))
    ctx.publish_after_commit(DISCONNECT_WANTED, "its password was changed", key=charger.id)
    return credentials(ctx, charger.ocpp_id, charger.security_profile, None if new.password else password)


@charger_command("rotate-password", "--site yard")
async def rotate_password(ctx: Context, target: ChargerSelection) -> list[ChargerReply]:
    """Send a charger a new password. If its answer is lost, both passwords work until it uses the new one."""

    async def rotate(charger: Charger) -> CommandResult:
        if charger.security_profile not in (1, 2):
            reason = Message("charger-profile-has-no-password", profile=charger.security_profile)
            return CommandResult(CommandOutcome.NOT_SENT, reason)
        password = generated_password()
        offered = await ctx.services.hasher.hash_password(password)
        change = "update chargers set offered_password_hashes = {}(offered_password_hashes, $2) where id = $1"
        await ctx.db.execute(change.format("array_append"), charger.id, offered)
        result = await send(ctx.services, charger.id, commands.WriteSetting("password", str(password)))
        # One that needs a reboot first may still log in with the old one.
        if result.payload.get("status") == "Accepted":
            await set_password(ctx.db, charger.id, offered)
        elif result.outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
            await ctx.db.execute(change.format("array_remove"), charger.id, offered)
        elif result.outcome is CommandOutcome.UNANSWERED:
            return replace(result, reason=Message("charger-password-unconfirmed", reason=result.reason))
        return result

    return await for_each(ctx, target, rotate)


@charger_command("certify", "CP1")
async def certify(ctx: Context, target: ChargerSelection) -> list[ChargerReply]:
    """Give a charger a client certificate from fairamp's CA. The charger makes the key, which never leaves it."""

    async def certify_one(charger: Charger) -> CommandResult:
        results, settled = list[CommandResult](), asyncio.Event()

        def on_settled(result: CommandResult) -> None:
            results.append(result)
            settled.set()

        unsubscribe = ctx.services.bus.subscribe(CERTIFICATE_SETTLED, on_settled, key=charger.id)
        try:
            until = ctx.services.clock.now() + _KEY_GENERATION_TIME
            await ctx.db.execute("update chargers set certificate_wanted_until = $2 where id = $1", charger.id, until)
            asked = await send(ctx.services, charger.id, commands.Trigger("certificate"))
            if asked.outcome is not CommandOutcome.ACCEPTED:
                return asked
            await ctx.services.clock.wait(settled, _KEY_GENERATION_TIME.total_seconds())
            return results[0] if results else CommandResult(CommandOutcome.UNANSWERED, Message("charger-sent-no-csr"))
        finally:
            unsubscribe()
            await ctx.db.execute("update chargers set certificate_wanted_until = null where id = $1", charger.id)

    return await for_each(ctx, target, certify_one)


@operation(
    "charger revoke-certificates", "DELETE /chargers/{id}/certificates", Role.OPERATOR, example="CP1", scope=ONE_CHARGER
)
async def revoke(ctx: Context, one: OneCharger) -> Removed:
    """Revoke the certificates that fairamp's CA gave a charger."""
    charger = await find_charger(ctx.db, one.id)
    revoked = await ctx.db.fetch("delete from certificates where charger_id = $1 returning true", charger.id)
    ctx.publish_after_commit(DISCONNECT_WANTED, "its certificates were revoked", key=charger.id)
    return Removed(removed=str(Message("certificates-revoked", revoked=len(revoked), charger=charger.ocpp_id)))


@charger_command("install-root", "CP1")
async def install_root(ctx: Context, request: RootRequest) -> list[ChargerReply]:
    """Give a charger the root certificate with which it checks this server."""
    if request.file is None:
        return await command_each(ctx, request, commands.InstallRoot(await _our_root(ctx)))
    try:
        # Read and written again, so that a private key in the same file is not sent along.
        (certificate,) = x509.load_pem_x509_certificates(request.file.text().encode())
    except ValueError:
        raise BadFile("not-one-certificate", name=request.file.name) from None
    return await command_each(ctx, request, commands.InstallRoot(as_pem(certificate)))


@charger_command("roots", "CP1")
async def list_roots(ctx: Context, target: ChargerSelection) -> list[ChargerReply]:
    """List the root certificates with which a charger checks its server."""
    return await command_each(ctx, target, commands.ListRoots())


@charger_command("remove-root", "CP1 --serial 1f3a")
async def remove_root(ctx: Context, root: OneRoot) -> list[ChargerReply]:
    """Remove a root certificate from a charger."""

    async def delete(charger: Charger) -> CommandResult:
        listed = await send(ctx.services, charger.id, commands.ListRoots())
        if listed.outcome is not CommandOutcome.ACCEPTED:
            return listed
        for hash_data in listed.payload["certificates"]:
            if hash_data["serialNumber"].lower() == root.serial.lower():
                return await send(ctx.services, charger.id, commands.DeleteRoot(hash_data))
        return CommandResult(CommandOutcome.REFUSED, Message("charger-lacks-root", serial=root.serial))

    return await for_each(ctx, root, delete)


@operation("ca show", "GET /ca", Role.VIEWER, scope=SHARED)
async def show_root(ctx: Context, _: NoInput) -> RootCertificate:
    """Print the certificate of fairamp's own certificate authority (CA), as PEM."""
    return RootCertificate(certificate=await _our_root(ctx))


async def _our_root(ctx: Context) -> str:
    return as_pem((await load_authority(ctx.db, ctx.services.provider_id, ctx.now)).certificate)
