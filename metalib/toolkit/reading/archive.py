"""The files in a tar archive. Nothing is written to disk."""

import io
import tarfile
from pathlib import Path

from metalib.errors import DataError
from metalib.toolkit.reading.source import MOST_BYTES, check_size

_MARK, _MARK_AT = b"ustar", 257


def is_tar(content: bytes) -> bool:
    return content.startswith(_MARK, _MARK_AT) and b"\0" in content[:_MARK_AT]


def members(path: Path, content: bytes) -> dict[Path, list[bytes]]:
    """In the order of their names, and without hidden ones such as macOS adds."""
    files = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            check_size(path, "bytes once unpacked", sum(each.size for each in archive), MOST_BYTES)
            for each in archive:
                if each.isfile() and not Path(each.name).name.startswith("."):
                    files[path / each.name] = [archive.extractfile(each).read()]  # type: ignore[union-attr]
    except tarfile.TarError as error:
        raise DataError(f"{path} is a damaged archive: {error}") from error
    if not files:
        raise DataError(f"{path} is an empty archive")
    return dict(sorted(files.items()))
