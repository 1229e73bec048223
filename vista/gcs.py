"""Google Cloud Storage, read as it is stored, by an account whose rights may end at a prefix."""

import time
from typing import Any

from gcsfs import GCSFileSystem

_LAYOUT_SECONDS = 600.0


class GCS(GCSFileSystem):
    session_kwargs: dict[str, Any]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Sizes and ranges count the stored bytes, and a range of gzip cannot be unpacked alone.
        self.session_kwargs = self.session_kwargs | {"auto_decompress": False}
        self._layouts: dict[str, tuple[float, Any]] = {}

    async def _get_bucket_type(self, bucket: str) -> Any:
        """Where this is refused, gcsfs would ask again, and warn, before every request."""
        if bucket not in self._layouts or self._layouts[bucket][0] < time.monotonic():
            layout = await super()._get_bucket_type(bucket)
            self._layouts[bucket] = time.monotonic() + _LAYOUT_SECONDS, layout
        return self._layouts[bucket][1]

    async def _call(self, method: str, path: str, *arguments: Any, **options: Any) -> Any:
        # Unless it is accepted, Google unpacks an object with that encoding, and ignores the range.
        accepted = {"Accept-Encoding": "gzip" if "alt=media" in path else "identity"}
        options["headers"] = (options.get("headers") or {}) | accepted
        try:
            return await super()._call(method, path, *arguments, **options)
        except OSError as error:
            if str(error).startswith("Forbidden"):  # gcsfs has no class for a 403.
                raise PermissionError(" ".join(str(error).split())) from error
            raise

    async def _info(self, path: str, *arguments: Any, **options: Any) -> Any:
        """Rights to `logs/` do not cover an object named `logs`, which gcsfs asks for first."""
        try:
            return await super()._info(path, *arguments, **options)
        except PermissionError:
            name = self._strip_protocol(path).rstrip("/")
            if not any(each.startswith(f"{name}/") for each in await self._ls(name)):
                raise
            return {"name": name, "size": 0, "type": "directory"}
