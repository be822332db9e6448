"""`csms charger sync-list`: sending a charger its local list."""

from csms.authorization.offline.service import LocalLists
from csms.fleet.commands import CommandResult
from csms.fleet.lookup import Charger
from csms.fleet.targets import ChargerReply, ChargerSelection, charger_command, for_each
from csms.operations.context import Context


@charger_command("sync-list", "--site yard")
async def sync_list(ctx: Context, target: ChargerSelection) -> list[ChargerReply]:
    """Send a charger the list of tokens that it accepts while it is offline.

    The list is then kept up to date, until you switch off the local list in the charger's settings.
    """

    async def sync(charger: Charger) -> CommandResult:
        await ctx.db.execute("update chargers set keeps_local_list = true where id = $1", charger.id)
        return await ctx.part(LocalLists).sync(charger.id)

    return await for_each(ctx, target, sync)
