"""A delay in words."""

from csms.power.priority_record.timing import Delay, duration


def what_it_had(delay: Delay) -> str:
    if delay.kind == "shortfall":
        least, most = delay.least_amps, delay.most_amps
        return f"only {least:g} A" if least == most else f"only {least:g} to {most:g} A"
    return {"wait": "no current", "unknown": "unknown current", "no-level": "no emergency level"}[delay.kind]


def causes_of(delay: Delay) -> list[str]:
    if len(delay.causes) == 1:
        return [delay.causes[0].text]
    return [f"{cause.text} ({duration(cause.seconds)})" for cause in delay.causes]


def in_words(delay: Delay) -> str:
    by = f", by {delay.by}" if delay.by else ""
    return f"{what_it_had(delay)} for {duration(delay.seconds)}{by}: {'; '.join(causes_of(delay))}"
