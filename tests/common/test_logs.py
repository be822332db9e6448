import json
import logging

from aiohttp.http_exceptions import BadHttpMessage
from hypothesis import given
from hypothesis import strategies as st

from csms.common import logs
from csms.common.logs import LineFormatter


def line(as_json=False, **fields):
    record = logging.makeLogRecord({"msg": "charger booted", "levelname": "INFO", "created": 0, "fields": fields})
    return LineFormatter(as_json=as_json).format(record)


def test_a_line_for_people():
    assert (
        line(charger="CP1", model="a b=c", vendor=None)
        == '1970-01-01T00:00:00.000Z info    charger booted charger=CP1 model="a b=c"'
    )


@given(st.text())
def test_any_text_stays_on_one_line(vendor):
    assert line(vendor=vendor).isprintable()
    assert json.loads(line(True, vendor=vendor))["vendor"] == vendor


def test_a_malformed_header_is_not_quoted():
    def is_logged(error):
        return logs.is_not_about_bad_http(logging.makeLogRecord({"exc_info": (type(error), error, None)}))

    assert (is_logged(BadHttpMessage("Authorization: Bearer KEY")), is_logged(KeyError())) == (False, True)
