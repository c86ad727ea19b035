"""Objects in an S3 bucket: PREFIX/NAME/objects/..., beside PREFIX/NAME/format.json."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, BinaryIO
from urllib.parse import quote, unquote

from ...contract.blocks import ABANDONED_SECONDS, BLOCK
from ...contract.errors import Refused
from ...contract.files import Layout, make_folder
from ...contract.s3_bucket import NOT_OURS_TO_TIDY, PAGE, Bucket, Denied
from ...runtime.store_context import StoreContext
from . import Draft, Key
from .s3_transfers import Download, Upload

_DELETED_AT_ONCE = 8
_COPIES = "Any replica or backup of the S3 bucket keeps deleted objects, encrypted."
_VERSIONS = (
    "If the S3 bucket keeps versions, it still has those of deleted objects, encrypted: {}. "
    "Allow s3:ListBucketVersions and s3:DeleteObjectVersion, lift any object lock, and erase again."
)


class S3Backend:
    def __init__(self, context: StoreContext) -> None:
        self._bucket = Bucket(context.store, context.credentials)
        self._scratch = make_folder(context.folder)
        self._root = "/".join(filter(None, [*context.store.prefix.split("/"), context.name])) + "/"
        self._objects, self._format = f"{self._root}objects/", f"{self._root}format.json"
        self._has_format = self._may_write = False

    def _check_format(self) -> None:
        if not self._has_format:
            try:
                file = Download(self._bucket, self._format, "format.json").file()
            except FileNotFoundError:
                return
            with file:
                Layout.parse(file.read(BLOCK), f"{self._format} in the S3 bucket")
            self._has_format = True

    def _record_format(self) -> None:
        """Write the format marker. A second write shows whether conditional writes work."""
        if self._may_write:
            return
        self._check_format()
        marker = {"Key": self._format, "Body": Layout().model_dump_json().encode()}
        if not self._has_format:
            self._bucket.ask("put_object", **marker)
        try:
            again = self._bucket.ask("put_object", "PreconditionFailed", IfNoneMatch="*", **marker)
            self._bucket.is_conditional = not again
        except Refused:
            self._bucket.is_conditional = False
        self._has_format = self._may_write = True

    def _path(self, name: str) -> str:
        return self._objects + quote(name, safe="")

    def create(self, name: str) -> Draft:
        return Upload(self._bucket, self._path(name), self._scratch, self._record_format)

    def open(self, key: Key) -> BinaryIO:
        self._check_format()
        return Download(self._bucket, self._path(key.name), key.name).file()

    def delete(self, key: Key) -> None:
        self._check_format()
        self._remove(self._path(key.name))

    def delete_all(self, keys: Sequence[Key]) -> None:
        self._check_format()
        self._remove_all(self._path(key.name) for key in keys)

    def _remove(self, path: str) -> None:
        self._bucket.ask("delete_object", "NoSuchKey", Key=path)

    def _remove_all(self, paths: Iterable[str]) -> None:
        """Delete one by one, since servers disagree on the checksum that DeleteObjects needs."""
        rest = iter(paths)
        with ThreadPoolExecutor(_DELETED_AT_ONCE) as pool:
            while page := list(itertools.islice(rest, PAGE)):
                list(pool.map(self._remove, page))

    def _paths(self) -> Iterator[str]:
        self._check_format()
        for one in self._bucket.listed("list_objects_v2", "Contents", Prefix=self._objects):
            yield one["Key"]

    def keys(self) -> Iterator[Key]:
        names = (unquote(path.removeprefix(self._objects)) for path in self._paths())
        return (Key(name) for name in names if name)  # A console makes an empty one for a folder.

    def tidy(self) -> None:
        self._abort_uploads(time.time() - ABANDONED_SECONDS)

    def _uploads(self) -> list[dict[str, Any]]:
        listed = partial(
            self._bucket.listed, "list_multipart_uploads", "Uploads", *NOT_OURS_TO_TIDY
        )
        # MinIO takes the prefix for a whole key, and finds nothing under it.
        found = list(listed(Prefix=self._objects)) or listed()
        return [one for one in found if one["Key"].startswith(self._objects)]

    def _abort_uploads(self, idle_since: float) -> None:
        self._check_format()
        for upload in self._uploads():
            which = {"Key": upload["Key"], "UploadId": upload["UploadId"]}
            parts = self._bucket.listed("list_parts", "Parts", *NOT_OURS_TO_TIDY, **which)
            # SeaweedFS does not say when one began. With no part yet, it may have just now.
            written = filter(None, [upload.get("Initiated"), *(p["LastModified"] for p in parts)])
            if max((moment.timestamp() for moment in written), default=time.time()) < idle_since:
                self._bucket.ask("abort_multipart_upload", *NOT_OURS_TO_TIDY, **which)

    def purge(self, is_wanted: Callable[[str], bool]) -> list[str]:
        self._check_format()
        status = self._bucket.ask("get_bucket_versioning", "AccessDenied", "NotImplemented")
        if status and "Status" not in status:  # It has never had versions.
            return [_COPIES]
        try:
            self._remove_versions(is_wanted)
        except Denied as denied:
            return [_COPIES, _VERSIONS.format(f"the server answers {denied.code}")]
        return [_COPIES]

    def _remove_versions(self, is_wanted: Callable[[str], bool]) -> None:
        listed = partial(self._bucket.listed, "list_object_versions")
        markers = listed("DeleteMarkers", "NotImplemented", Prefix=self._objects)
        for path in [one["Key"] for one in markers if one["IsLatest"]]:
            if is_wanted(unquote(path.removeprefix(self._objects))):
                continue
            # The markers go last, or a kill would bring the object back.
            for field in ("Versions", "DeleteMarkers"):
                for one in [one for one in listed(field, Prefix=path) if one["Key"] == path]:
                    if field == "DeleteMarkers" or not self._bucket.is_current(one):
                        which = {"Key": path, "VersionId": one["VersionId"]}
                        self._bucket.ask("delete_object", "NoSuchKey", "NoSuchVersion", **which)

    def drop(self) -> None:
        self._abort_uploads(float("inf"))
        self._remove_all(self._paths())
        self._remove(self._format)


open_backend = S3Backend
