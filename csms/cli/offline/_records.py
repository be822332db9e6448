"""The flags of every tool that reads a file of charging records. They are the fields of `Hints`."""

import click


def hint_options() -> list[click.Option]:
    return [
        click.Option(
            ["--column"],
            multiple=True,
            metavar="NAME=HEADING",
            help="Where a column is, if its heading is not plain. For a date and a time: arrival=Date+Time. "
            "May be repeated.",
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
