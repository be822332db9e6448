import pytest

from csms.gateway.rpc.redaction import redact_frame


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("ftp://user:ab/cd@host/fw", "ftp://***@host/fw"),
        ("ftp://user:p@ss w?rd@host/fw", "ftp://***@host/fw"),
        ("https://host/fw.bin?sig=abc&se=1", "https://host/fw.bin?***"),
        ("https://host/files/" + "a" * 32 + "/fw.bin", "https://host/files/***/fw.bin"),
        ("https://host/fw.bin", "https://host/fw.bin"),
    ],
)
def test_a_url_loses_its_login_and_its_query_even_in_a_broken_frame(location, shown):
    frame = '[2,"a","UpdateFirmware",{"location":"%s","retries":3}]'
    assert redact_frame((frame % location).encode()) == frame % shown
    assert redact_frame((frame % location)[:-1].encode()) == (frame % shown)[:-1]


@pytest.mark.parametrize(
    "payload",
    [
        '{"eventData":[{"actualValue":"73519046","variable":{"name":"BasicAuthPassword"',
        '{"key":"WifiPassword","value":73519046,',
        "{'key':'AuthorizationKey','value':'73519046'}]",
        '{"idToken":{"idToken":"73519046","ty',
        '{"idToken":{"idToken ":"73519046","type":" keycode"}}]',
        '{"vpn":{"server":"vpn.example","key":"73519046"}}]',
        '{"apn":{"simPin":73519046,',
        '{"data":"{\\"password\\":\\"73519046\\"}"}]',
        '{"location":"ftp:\\/\\/me:73519046@host\\/fw",',
    ],
)
def test_no_secret_outlasts_a_fault(payload):
    shown = redact_frame(f'[2,"a","Any",{payload}'.encode())
    assert "73519046" not in shown and "***" in shown
