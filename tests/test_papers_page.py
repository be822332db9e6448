from benchmarks import papers


def test_without_the_records_the_page_is_left_alone(tmp_path, capsys):
    page = tmp_path / "papers.md"
    page.write_text("as it was")
    papers.main(page, records=tmp_path / "records.csv")
    assert page.read_text() == "as it was"
    assert "records.csv is absent" in capsys.readouterr().err
