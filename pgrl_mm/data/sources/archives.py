"""Unpacking a tar archive without trusting it."""

import shutil
import tarfile
import zlib
from pathlib import Path, PurePosixPath, PureWindowsPath

from ...errors import PgrlError

MAX_UNPACKED_BYTES = 20 * 2**30
MAX_MEMBERS = 2_000_000


def unpack(archive: Path, folder: Path) -> None:
    """Write the archive's plain files under `folder`; refuse links, devices and paths that leave it."""
    size = 0
    try:
        with tarfile.open(archive) as tar:
            for count, member in enumerate(tar, start=1):
                size += member.size
                if size > MAX_UNPACKED_BYTES or count > MAX_MEMBERS:
                    raise PgrlError(
                        f"{archive} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**30} GiB "
                        f"or {MAX_MEMBERS:,} files."
                    )
                if member.isdir():
                    continue
                # Windows rules see both kinds of slash, and drives.
                name = PureWindowsPath(member.name)
                content = tar.extractfile(member) if member.isfile() else None
                if content is None or name.anchor or ".." in name.parts:
                    raise PgrlError(f"{archive} holds {member.name!r}, which is not a plain file inside it.")
                target = folder / PurePosixPath(member.name)
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("wb") as stream:
                    shutil.copyfileobj(content, stream)
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise PgrlError(f"{archive} is damaged: {error}. Delete it and try again.") from None
