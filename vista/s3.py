"""S3 for a role whose rights end at a prefix, over connections that may break."""

import base64
import hashlib
import re
from typing import Any

from fsspec.asyn import sync_wrapper
from s3fs import S3FileSystem

_AMAZON = re.compile(r"https://s3(\.[\w-]+)?\.amazonaws\.com(\.cn)?")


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

    async def _object_store_options(self) -> dict[str, str]:
        """This endpoint and these credentials, for deltalake, which has a client of its own."""
        client = (await self.set_session()).meta
        keys = self.key, self.secret, self.token
        if not (self.anon or self.key) and (found := await self.session.get_credentials()):
            keys = tuple(await found.get_frozen_credentials())[:3]
        names = "aws_access_key_id", "aws_secret_access_key", "aws_session_token"
        options = {name: key for name, key in zip(names, keys, strict=True) if key}
        options = options or {"aws_skip_signature": "true"}
        # That client follows no redirect, so at Amazon it must not be given our default region.
        if not _AMAZON.fullmatch(client.endpoint_url):
            options |= {"aws_endpoint_url": client.endpoint_url, "aws_region": client.region_name}
            options["aws_allow_http"] = str(client.endpoint_url.startswith("http://")).lower()
        return options

    call_s3, mkdir = sync_wrapper(_call_s3), sync_wrapper(_mkdir)
    object_store_options = sync_wrapper(_object_store_options)
