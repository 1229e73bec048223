"""S3 for a role whose rights end at a prefix."""

from typing import Any

from fsspec.asyn import sync_wrapper
from s3fs import S3FileSystem


class S3(S3FileSystem):
    """Making a folder does nothing, since S3 has none.

    s3fs would ask after the bucket, take a refusal for its absence, and try to create it.
    """

    protocol = ("s3", "s3a", "vista-s3")

    async def _mkdir(self, path: str, *arguments: Any, **options: Any) -> None:
        if not self.split_path(path)[1]:
            await super()._mkdir(path, *arguments, **options)

    mkdir = sync_wrapper(_mkdir)
