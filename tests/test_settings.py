import pytest

from csms.common.errors import Invalid
from csms.settings import load_settings


def test_a_flag_outranks_a_variable_which_outranks_the_file(tmp_path):
    (tmp_path / "csms.toml").write_text('http-port = 1\nocpp_port = 1\nprovider_id = "FILE"\n')
    variables = {"CSMS_DATA_DIR": str(tmp_path), "CSMS_HTTP_PORT": "2", "CSMS_OCPP_PORT": "2", "CSMS_URL": "the CLI's"}
    settings = load_settings({"http_port": "3"}, variables)
    assert (settings.http_port, settings.ocpp_port, settings.provider_id, settings.host) == (3, 2, "FILE", "127.0.0.1")


@pytest.mark.parametrize(
    ("flags", "variables", "toml", "message"),
    [
        ({"http_port": "99999"}, {}, "", "--http-port: must be at most 65535"),
        ({}, {"CSMS_PROVIDER_ID": "A*B"}, "", "CSMS_PROVIDER_ID: use 1 to 32 letters"),
        ({}, {}, "htp_port = 1", "csms.toml, key htp_port: there is no such setting"),
        ({}, {}, "http_port =", r"csms.toml: Invalid value"),
        ({"config": "/no/such.toml"}, {}, "", "such.toml: No such file"),
    ],
)
def test_a_wrong_setting_names_where_it_came_from(tmp_path, flags, variables, toml, message):
    (tmp_path / "csms.toml").write_text(toml)
    with pytest.raises(Invalid, match=message):
        load_settings(flags | {"data_dir": str(tmp_path)}, variables)
