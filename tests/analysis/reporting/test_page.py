import pytest

from csms.analysis.reporting.charts import chart
from csms.analysis.reporting.page import ReportTable, Section, page
from csms.analysis.reporting.saving import saving
from csms.common.errors import Failure


def test_a_page_is_self_contained_and_text_stays_text():
    text = '<b x="$1^$">'
    drawn = chart(text, lambda axes: axes.plot([0, 1], label=text))
    blocks = [text, [text], drawn, ReportTable([text, text], [[text, text]], text)]
    html = page(text, text, [Section(text, blocks)], subtitle=text, figures=[(text, text)])
    assert "<b " not in html
    assert html.count("&lt;b x=") == 17
    assert "://" not in html
    assert "stroke: var(--s0)" in html


def test_a_file_is_saved_whole_or_not_at_all(tmp_path):
    path = tmp_path / "out.html"
    with saving(path) as file:
        file.write("old")
    with pytest.raises(KeyboardInterrupt), saving(path) as file:
        file.write("half")
        raise KeyboardInterrupt
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
    with pytest.raises(Failure, match="Is a directory"), saving(tmp_path):
        pass
