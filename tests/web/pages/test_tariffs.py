from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

from csms.languages.language import load_language
from csms.web.pages.framework.charts import PriceSpan, price_chart


def test_a_price_chart_has_a_gap_and_follows_the_clocks_on_a_day_of_23_hours():
    oslo, hour = ZoneInfo("Europe/Oslo"), timedelta(hours=1)
    start = datetime(2031, 3, 29, 23, tzinfo=UTC)
    edges = [start + hours * hour for hours in (0, 3, 11, 23)]
    spans = [*map(PriceSpan, edges, edges[1:], [Decimal("-0.10"), None, Decimal("0.30")])]
    chart = price_chart(load_language("de"), spans, oslo, "EUR", now=edges[2])
    four, noon = round(300 / 23, 2), round(1100 / 23, 2)
    assert [(mark.text, mark.percent) for mark in chart.times[:3:2]] == [("04:00", four), ("12:00", noon)]
    assert (chart.now.percent, [gap.percent for gap in chart.gaps]) == (noon, [four])
    at = {mark.text: mark.percent for mark in chart.levels}
    zero = f"{at['0,00']:g}"
    assert chart.outline == f"M0 {zero}V{at['-0,10']}H{four}V{zero}M{noon} {zero}V{at['0,30']}H100.0V{zero}"
    assert chart.hints[2].text == "12:00 · 0,30\N{NO-BREAK SPACE}€"


async def test_a_viewer_sees_a_tariffs_day_in_its_sites_zone_and_no_buttons(alpha, user):
    await alpha.run(
        "tariff add", name="night", currency="EUR", per_kwh="0.40", night_per_kwh="0.20", night=["22-02:30"]
    )
    await alpha.run("site add", name="yard", tariff="night", timezone="Europe/Oslo")
    viewer = await user("reader", role="viewer")
    page = await viewer.get("/tariffs/night?day=2031-10-26")
    assert "Times are in Europe/Oslo." in page.text
    assert "02:30 CEST €0.20" in page.text  # that hour comes twice
    assert [link for link in page.links + (await viewer.get("/assignments")).links if "assign?" in link] == []
    assert (await viewer.get("/tariffs/night?day=soon")).status == 400
    assert (await viewer.get("/assignments?export=csv")).html.splitlines()[1].startswith("site,yard,night,,current")
