"""A copy of a backup with its secrets decrypted, for going back to a release that keeps them plain."""

import shutil
from pathlib import Path

from csms.common.errors import Failure
from csms.db.secrets.vault import SECRET_COLUMNS, KeyLost, SecretColumn, Vault, read_keys
from csms.maintenance.backup.archive import create_archive, member_name, open_archive, write_manifest

_NULL, _HEX = b"\\N", b"\\\\x"  # as COPY writes them


def write_plain_copy(backup: Path, target: Path, key_file: Path) -> None:
    if not (keys := read_keys(key_file)):
        raise Failure(f"there is no {key_file}; give the server's data directory as --data-dir")
    vault = Vault(keys)
    with open_archive(backup) as (archive, manifest), create_archive(target) as copy:
        for name, table in manifest.tables.items():
            secret = {table.columns.index(each.column): each for each in SECRET_COLUMNS if each.table == name}
            with archive.open(member_name(name)) as rows, copy.open(member_name(name), "w", force_zip64=True) as out:
                if not secret:
                    shutil.copyfileobj(rows, out)
                    continue
                for row in rows:
                    cells = row.removesuffix(b"\n").split(b"\t")
                    try:
                        for place, column in secret.items():
                            cells[place] = _decrypted(vault, cells[place], column)
                    except KeyLost:
                        raise Failure(f"{backup} was encrypted with a key that {key_file} lacks") from None
                    out.write(b"\t".join(cells) + b"\n")
        write_manifest(copy, manifest)


def _decrypted(vault: Vault, cell: bytes, column: SecretColumn) -> bytes:
    if cell == _NULL:
        return cell
    if column.is_binary:
        return _HEX + vault.decrypt_bytes(bytes.fromhex(cell.removeprefix(_HEX).decode())).hex().encode()
    plain = vault.decrypt_bytes(cell)
    return cell if plain == cell else plain.replace(b"\\", b"\\\\")
