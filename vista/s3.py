"""S3 for a role whose rights end at a prefix, over connections that may break."""

import base64
import hashlib
from typing import Any

from fsspec.asyn import sync_wrapper
from s3fs import S3FileSystem


class S3(S3FileSystem):
    protocol = ("s3", "s3a", "vista-s3")
    config_kwargs: dict[str, Any]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Uploads carry an MD5 in place of botocore's own checksum.
        self.config_kwargs = {"request_checksum_calculation": "when_required"} | self.config_kwargs

    async def _call_s3(self, method: str, *defaults: Any, **request: Any) -> Any:
        """Without the MD5, SeaweedFS takes an upload that was cut short for the whole file."""
        if isinstance(body := request.get("Body"), bytes | bytearray | memoryview):
            digest = hashlib.md5(body, usedforsecurity=False).digest()
            request["ContentMD5"] = base64.b64encode(digest).decode()
        return await super()._call_s3(method, *defaults, **request)

    async def _mkdir(self, path: str, *arguments: Any, **options: Any) -> None:
        """Making a folder does nothing, since S3 has none.

        s3fs would ask after the bucket, take a refusal for its absence, and try to create it.
        """
        if not self.split_path(path)[1]:
            await super()._mkdir(path, *arguments, **options)

    call_s3, mkdir = sync_wrapper(_call_s3), sync_wrapper(_mkdir)
