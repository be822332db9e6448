import base64

import pytest

from csms.db.secrets.hashing import Hasher

# Of "passwordpassword", with the keys below, as stored before Argon2.
SCRYPT = base64.b64decode(
    "c2xvdzoruA1TGvKI0nb67Rx1BNY87lX/XWj3aRDjVnXgKWhqAkTzC48OCDDXwLq8dMD8P7I15zz6dUbGurBM/HMAjYushBepppWpU/mVkET+"
    "mds4MyQOvDNXbGSpDV+LFX05wZnd9i3M22PwOYu37FgK/cSVRt7o4SRW"
)


@pytest.mark.parametrize(("secret_key", "is_outdated"), [(b"secret", False), (b"another", True)])
async def test_a_chargers_hash_of_either_format_works_with_and_without_its_secret_key(secret_key, is_outdated):
    new = await Hasher(b"hash key", [b"secret"], (1, 8)).hash_password("passwordpassword")
    assert b"$argon2id$" in new
    hasher = Hasher(b"hash key", [secret_key], (2, 16))
    for stored in (SCRYPT, new):
        assert [await hasher.matches(each, stored) for each in (b"passwordpassword", b"wrong")] == [True, False]
        assert hasher.is_outdated(stored) == is_outdated
