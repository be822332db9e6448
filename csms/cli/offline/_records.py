"""What the tools that read a file of charging records share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import click

from csms.cli.calling import provider_zone

if TYPE_CHECKING:
    from csms.plan.park import Park
    from csms.replay.demand import Demand
    from csms.tabular.columns import Hints

Read = TypeVar("Read", "Demand", "Park")


def read_in_default_zone(read: Callable[["Hints"], Read], hints: "Hints") -> Read:
    """Times that name no zone are in the provider's, if a server is there to ask."""
    from csms.reports.records import ZoneMissing

    try:
        return read(hints)
    except ZoneMissing:
        if not (zone := provider_zone()):
            raise
    result = read(hints._replace(timezone=str(zone)))
    result.notes.append(f"Times are read in the provider's zone, {zone}; --timezone gives another")
    return result


def hint_options() -> list[click.Option]:
    """They are the fields of `Hints`."""
    return [
        click.Option(
            ["--column"],
            multiple=True,
            metavar="NAME=HEADING",
            help="Where a column is, if its heading is not plain. For a date and a time: arrival=Date+Time.",
        ),
        click.Option(["--timezone"], metavar="ZONE", help="The site's zone, such as Europe/Oslo, for local times."),
        click.Option(
            ["--date-order"],
            type=click.Choice(["day-first", "month-first"], case_sensitive=False),
            help="For dates such as 01/02/2027, where no other date in the file shows the order.",
        ),
        click.Option(
            ["--energy-unit"],
            type=click.Choice(["kWh", "Wh"], case_sensitive=False),
            help="For energies whose heading does not say.",
        ),
        click.Option(["--encoding"], metavar="NAME", help="Of a CSV file whose letters look wrong, such as cp1250."),
        click.Option(["--sheet"], metavar="NAME", help="The workbook's sheet, if several could be meant."),
    ]
