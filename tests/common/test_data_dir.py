import json

from csms.common.data_dir import DataDir


def test_the_server_is_found_whichever_release_wrote_its_addresses(tmp_path):
    assert DataDir(tmp_path).api_url() is None
    older = {"api_url": "http://h:1", "ocpp_url": "ws://h:2/", "ispcp_url": "http://h:1/ispcp/", "ocpp_tls_url": None}
    for addresses in (older, older | {"public_url": "http://h:1/"}):
        (tmp_path / "server.json").write_text(json.dumps(addresses))
        assert DataDir(tmp_path).api_url() == "http://h:1"
