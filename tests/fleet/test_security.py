import asyncio
import ssl
from urllib.parse import quote

import pytest
import websockets
from cryptography import x509

from chargepoint_sim.identity import Identity
from csms.common.errors import Failure
from csms.fleet.security.ca import CertificateAuthority, _sign, as_pem, key_as_pem, new_curve_key
from csms.fleet.status import BootInfo, ProtocolInfo, record_boot
from tests.support.clients.wire import open_socket
from tests.support.provider import PASSWORD, Refused
from tests.support.waiting import until

pytestmark = pytest.mark.real_date


@pytest.fixture
def settings_of_alpha():
    return {"ocpp_tls_port": 0, "trusted_proxy": ["127.0.0.2"]}


@pytest.fixture
async def root(alpha):
    await alpha.yard(2)
    return (await alpha.run("ca show"))["certificate"]


async def status_of(attempt):
    try:
        async with attempt:
            return 101
    except websockets.InvalidStatus as refusal:
        return refusal.response.status_code


def over_tls(alpha, identity, charger="CP0", context=None):
    return open_socket(alpha, charger, identity.password, url=alpha.tls_url + charger, ssl=context or identity.tls())


def through_proxy(alpha, source="127.0.0.2", password=PASSWORD, **headers):
    named = {f"X-{name.replace('_', '-')}": value for name, value in headers.items()}
    return open_socket(alpha, password=password, headers=named, local_addr=(source, 0))


async def test_a_charger_climbs_from_a_password_to_a_certificate_and_is_never_accepted_below_its_profile(
    alpha, root, simulated, version
):
    plain = simulated(version=version)
    async with plain.connected():
        await alpha.tell("install-root")
        assert await alpha.tell("certify") == {"status": "Accepted"}
    identity, password_only = plain.identity, Identity(PASSWORD, [root])
    identity.password = None

    async def admitted():
        attempts = [open_socket(alpha), over_tls(alpha, password_only), over_tls(alpha, identity)]
        return [await status_of(attempt) for attempt in attempts]

    for profile, statuses in [(1, [101, 101, 101]), (2, [403, 101, 101]), (3, [403, 403, 101])]:
        await alpha.run("charger set", id="CP0", security_profile=profile)
        assert await admitted() == statuses
    secure = simulated(version=version, url=alpha.tls_url, identity=identity)
    async with secure.connected():
        await alpha.tell("get-log")  # over https, on the same port
        await until(lambda: alpha.column("job list", "state"), ["done"])
        first = identity.certificate
        await secure.follow_ups.trigger("SignChargingStationCertificate", None)  # it renews by itself
        await until(lambda: identity.certificate != first)
        (listed,) = (await alpha.tell("roots"))["certificates"]
        await alpha.tell("remove-root", serial=listed["serialNumber"])
        assert identity.roots == []
    identity.roots = [root]
    await alpha.run("charger revoke-certificates", id="CP0")
    assert await admitted() == [403] * 3


async def test_a_certificate_is_signed_only_on_request_and_counts_only_for_its_charger(alpha, root, wire, simulated):
    thief, identity = await wire("CP1"), Identity(None, [root])
    assert await thief.call("SignCertificate", {"csr": identity.signing_request("CP0")}) == {"status": "Rejected"}
    async with simulated().connected():
        await alpha.run("charger set", id="CP0", security_profile=3)
    certifying = asyncio.create_task(alpha.tell("certify", "CP1"))
    await until(lambda: thief.sent("ExtendedTriggerMessage"))
    await thief.call("SignCertificate", {"csr": identity.signing_request("CP0")})
    await certifying
    assert identity.take_certificate(thief.sent("CertificateSigned")[0]["certificateChain"])
    assert [await status_of(over_tls(alpha, identity, name)) for name in ("CP0", "CP1")] == [403, 101]


@pytest.mark.parametrize(
    "cipher",
    ["ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384", "AES128-GCM-SHA256", "AES256-GCM-SHA384"],
)
async def test_the_four_ciphers_that_ocpp_requires(alpha, root, cipher):
    identity = Identity(PASSWORD, [root])
    context = identity.tls()
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(cipher)
    assert await status_of(over_tls(alpha, identity, context=context)) == 101


async def test_tls_mistakes_reach_the_operator(alpha, root):
    for url, options in [
        (alpha.tls_url.replace("wss", "ws"), {}),
        (alpha.ocpp_url.replace("ws", "wss"), {"ssl": Identity().tls()}),
    ]:
        with pytest.raises((OSError, websockets.InvalidMessage)):
            await open_socket(alpha, url=url + "CP0", **options)

    async def reasons():
        return sorted(reason.partition(":")[0] for reason in await alpha.column("charger attempts", "reason"))

    await until(reasons, ["TLS on the plain port", "no TLS"])


async def test_only_a_trusted_proxy_is_believed(alpha, root, clock):
    await alpha.run("charger set", id="CP0", security_profile=2)
    said = {"forwarded_proto": "https", "forwarded_for": "192.0.2.66, 192.0.2.7"}
    assert [await status_of(through_proxy(alpha, source, **said)) for source in ("127.0.0.1", "127.0.0.2")] == [
        403,
        101,
    ]
    assert await status_of(through_proxy(alpha, forwarded_for="192.0.2.66, 192.0.2.7")) == 403
    await until(lambda: alpha.column("charger attempts", "address"), ["192.0.2.7", "127.0.0.1"])

    await alpha.run("charger set", id="CP0", security_profile=3, serial_number="SN-1")
    await record_boot(alpha.services, 1, BootInfo("Acme", "One", "SN-2", None), ProtocolInfo("ocpp1.6", False))
    makers = other_authority(clock)
    for serial_number, verified, status in [
        ("SN-1", "SUCCESS", 101),
        ("SN-1", "FAILED", 403),
        ("SN-2", "SUCCESS", 403),
    ]:
        certificate = makers.certify_charger(Identity().signing_request(serial_number), None, clock.now())
        assert (
            await status_of(
                through_proxy(alpha, client_cert=quote(as_pem(certificate)), client_verify=verified, **said)
            )
            == status
        )


def other_authority(clock):
    key, name = new_curve_key(), x509.Name.from_rfc4514_string("CN=Another CA,O=A maker")
    return CertificateAuthority(_sign(name, key.public_key(), name, key, clock.now(), [], is_root=True), key)


async def test_a_renewed_certificate_is_served_without_dropping_a_charger_and_a_broken_one_is_not(
    new_provider, tmp_path, clock, caplog
):
    file, authorities = tmp_path / "server.pem", [other_authority(clock), other_authority(clock)]

    def write(authority, wrong_key=None):
        key = new_curve_key()
        file.write_text(
            as_pem(authority.certify_server(["127.0.0.1"], key, clock.now())) + key_as_pem(wrong_key or key)
        )

    write(authorities[0])
    server = await new_provider("SECURE", ocpp_tls_port=0, tls_cert=file, tls_key=file)
    await server.yard(2)
    old, new = (Identity(PASSWORD, [as_pem(authority.certificate)]) for authority in authorities)
    assert (await server.http.get("/readyz", ssl=old.tls())).url.scheme == "https"
    async with over_tls(server, old) as socket:
        caplog.set_level("INFO", "csms")
        write(authorities[1])
        await until(lambda: "certificate loaded" in caplog.text)
        write(authorities[0], wrong_key=new_curve_key())
        await until(lambda: "the old certificate stays" in caplog.text)
        assert await status_of(over_tls(server, new, "CP1")) == 101
        await (await socket.ping())
    with pytest.raises(Failure, match="the key is another certificate's"):
        await server.restart()


async def test_rotation(alpha, root, simulated, version):
    charger = simulated(version=version)
    async with charger.connected():
        assert await alpha.tell("rotate-password") == {"status": "Accepted"}
        assert charger.identity.password not in str(await alpha.run("charger log", id="CP0"))
    assert [await status_of(open_socket(alpha, password=each)) for each in (PASSWORD, charger.identity.password)] == [
        401,
        101,
    ]


@pytest.mark.parametrize(("answer", "statuses"), [("lost", [101, 101, 401]), ("refused", [101, 401, 101])])
async def test_a_rotation_that_is_not_confirmed_locks_nobody_out(alpha, root, wire, answer, statuses):
    charger = await wire(
        answer=lambda *_: (3, {"status": "Rejected"}) if answer == "refused" else charger.socket.transport.abort()
    )
    with pytest.raises(Refused, match="the old or the new" if answer == "lost" else "Rejected"):
        await alpha.tell("rotate-password")
    new = charger.sent("ChangeConfiguration")[0]["value"]
    assert [await status_of(open_socket(alpha, password=each)) for each in (PASSWORD, new, PASSWORD)] == statuses


async def test_failed_logins_are_throttled_and_the_real_charger_still_gets_in(alpha, root):
    statuses = [await status_of(open_socket(alpha, password=f"a-wrong-password-{n:04}")) for n in range(20)]
    assert (statuses[:10], 429 in statuses) == ([401] * 10, True)
    assert await status_of(open_socket(alpha)) == 101


async def test_guesses_at_a_short_password_wait_in_line_and_hold_up_no_other_address(alpha, root, clock):
    await alpha.run("charger set-password", id="CP0", password="short")
    guesses = [asyncio.create_task(status_of(open_socket(alpha, password=str(n), open_timeout=60))) for n in range(30)]
    assert await status_of(through_proxy(alpha, password="short", forwarded_for="192.0.2.7")) == 101
    statuses = await asyncio.gather(*guesses)
    assert (statuses.count(401) in (10, 11), set(statuses)) == (True, {401, 429})
