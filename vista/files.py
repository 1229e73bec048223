"""Local paths and clouds' URIs behind one small class."""

import hashlib
import importlib
import os
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import IO

import fsspec
from aiohttp import ClientError
from botocore.exceptions import BotoCoreError
from fsspec.implementations.local import LocalFileSystem

from vista.errors import VistaError

TEMPORARY = ".vista-tmp"
"""Ends the name of a file that is still being written, or is about to go."""

STORAGE_ERRORS = (OSError, BotoCoreError, ClientError)
"""s3fs passes on botocore's failures to connect or to sign, and aiohttp's replies cut short."""

_READ_ONLY = dict.fromkeys(("gs", "gcs"), ("gcsfs", "gcs"))
_READ_ONLY |= dict.fromkeys(("abfs", "abfss", "az"), ("adlfs", "azure"))
"""Clouds that logs can be read from: each scheme's package, and the extra that installs it."""

# Under names of their own, so that a program which imports VISTA keeps s3fs and gcsfs as they are.
fsspec.register_implementation("vista-s3", "vista.s3.S3", clobber=True)
fsspec.register_implementation("vista-gs", "vista.gcs.GCS", clobber=True)


def import_extra(module: str, extra: str, needed_by: object) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise VistaError(
            f'{needed_by} needs the {extra} extra: pip install ".[{extra}]" in the clone ({error}).'
        ) from error


@contextmanager
def cloud_errors() -> Iterator[None]:
    """Raise the other clouds' own errors as `OSError`, which callers expect of storage."""
    try:
        yield
    except Exception as error:
        library = type(error).__module__.partition(".")[0]
        if isinstance(error, OSError) or library not in ("gcsfs", "google", "azure"):
            raise
        raise OSError(str(error).partition("\n")[0]) from error


def filesystem(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system that holds `url`, and the path within it."""
    if url.startswith("s3://"):
        # Other processes write here too, so a cached listing would hide their files.
        # Some stores refuse an upload whose parts differ in size.
        fs = fsspec.filesystem("vista-s3", use_listings_cache=False, fixed_upload_size=True)
        return fs, url.removeprefix("s3://")
    scheme, is_uri, _ = url.partition("://")
    if is_uri and scheme in _READ_ONLY:
        import_extra(*_READ_ONLY[scheme], url)
        try:
            if scheme in ("gs", "gcs"):
                return fsspec.filesystem("vista-gs", use_listings_cache=False), Location(url).path
            known = url.replace("abfss://", "abfs://", 1)
            return fsspec.url_to_fs(known, use_listings_cache=False)[0], Location(url).path
        except ValueError as error:
            raise VistaError(f"{url}: {error}") from error
    if is_uri and scheme != "file":
        raise VistaError(f"{url}: only local paths, s3://, gs:// and abfs:// URIs are supported.")
    return LocalFileSystem(), os.path.abspath(os.path.expanduser(url.removeprefix("file://")))


def scratch() -> Path:
    """This user's folder for logs and caches on this machine."""
    folder = Path(tempfile.gettempdir()) / f"vista-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise VistaError(f"{folder} belongs to another user. Set TMPDIR to a folder of your own.")
    return folder


@dataclass(frozen=True)
class Location:
    """A file or folder. It is only a URL, so it travels to Ray workers as it is."""

    url: str

    @classmethod
    def of(cls, url: str | os.PathLike[str]) -> "Location":
        """Make a local path absolute: workers do not share the caller's working directory."""
        fs, path = filesystem(os.fspath(url))
        return cls(path if isinstance(fs, LocalFileSystem) else os.fspath(url).rstrip("/"))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return self.url

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return filesystem(self.url)[0]

    @property
    def path(self) -> str:
        """As its file system has it. An Azure container's account is left out."""
        if self.is_local:
            return self.url
        bucket, slash, rest = self.url.partition("://")[2].partition("/")
        return bucket.partition("@")[0] + slash + rest

    @property
    def fsspec_url(self) -> str:
        """For a library that opens a URL through fsspec by itself."""
        return f"vista-{self.url}" if self.url.startswith("s3://") else self.url

    def with_path(self, path: str) -> "Location":
        """Another `path` in the same bucket."""
        if self.is_local:
            return Location(path)
        return Location("/".join([*self.url.split("/")[:3], *path.split("/")[1:]]))

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return Location(self.url.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        return self.url.startswith("/") or "://" not in self.url

    def writable(self) -> "Location":
        if self.url.partition("://")[0] in _READ_ONLY:
            raise VistaError(f"{self}: VISTA only reads from there. Use a local path or s3://.")
        return self

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        return self._is(stat.S_ISREG, "file")

    def is_folder(self) -> bool:
        return self._is(stat.S_ISDIR, "directory")

    def _is(self, local: Callable[[int], bool], remote: str) -> bool:
        # fsspec's own `isfile` answers any failure with False, and callers delete on that answer.
        try:
            if self.is_local:
                return local(os.stat(self.path).st_mode)
            return bool(self.fs.info(self.path)["type"] == remote)
        except (FileNotFoundError, NotADirectoryError):
            return False

    def children(self) -> list["Location"]:
        try:
            paths = [path.rstrip("/") for path in self.fs.ls(self.path, False)]
        except FileNotFoundError:
            return []
        return [self / path.rpartition("/")[2] for path in sorted(paths) if path != self.path]

    def open(self, *, seeks: bool = False) -> IO[bytes]:
        """A reader that `seeks` for a few pieces gets no read-ahead, which S3 would charge for."""
        if self.is_local:
            return open(self.path, "rb")
        return self.fs.open(self.path, "rb", cache_type="none" if seeks else "readahead")

    def read_bytes(self, start: int | None = None, stop: int | None = None) -> bytes:
        # In parallel ranges, s3fs would retry none, and could mix two versions of the file.
        options = {"max_concurrency": 1} if self.url.startswith("s3://") else {}
        return bytes(self.fs.cat_file(self.path, start=start, end=stop, **options))

    def sha256(self) -> str:
        with self.open() as file:
            return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]

    @contextmanager
    def create(self, *, durable: bool = True) -> Iterator[IO[bytes]]:
        """Write the file so that readers see the old content or the whole new one.

        Scratch files pass `durable=False` to skip waiting for the disk.
        """
        if not self.is_local:
            upload = self.fs.open(self.writable().path, "wb", autocommit=False)
            try:
                with upload:
                    yield upload
            except BaseException:
                upload.discard()
                raise
            upload.commit()
            return
        folder = os.path.dirname(self.path)
        os.makedirs(folder, exist_ok=True)
        draft = os.path.join(folder, f".{self.name}.{uuid.uuid4().hex[:8]}{TEMPORARY}")
        try:
            with open(draft, "wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(draft, self.path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft)

    def write_bytes(self, content: bytes) -> None:
        if not self.is_local:
            self.fs.pipe_file(self.path, content)  # One request, where `create` takes three.
            return
        with self.create() as file:
            file.write(content)

    def remove(self) -> None:
        """Delete the file, or the folder and all in it, if it is there."""
        with suppress(FileNotFoundError):
            self.fs.rm(self.path, recursive=True)
        # s3fs does not report the keys that a bulk delete was refused.
        for path, entry in ({} if self.is_local else self.fs.find(self.path, detail=True)).items():
            if entry["type"] == "file" and entry["size"]:
                raise PermissionError(f"Could not delete s3://{path}.")
