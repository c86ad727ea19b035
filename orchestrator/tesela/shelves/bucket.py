"""A shelf in an S3 bucket."""

import base64
import errno
import hashlib
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import IO

from tesela_services.contract.errors import Problem, Refused
from tesela_services.contract.s3_bucket import BROKEN, NOT_OURS_TO_TIDY, Bucket, Denied
from tesela_services.contract.stores import Store

from .shelf import Item

PART = 16 << 20
_MAX_PARTS, _IN_MEMORY = 10_000, 2 << 20
_TAKEN, _CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict"), 10
_VERSIONS = (
    "If the bucket keeps versions, it still has those of the dropped backups: the server answers "
    "{}. Allow s3:ListBucketVersions and s3:DeleteObjectVersion, and lift any object lock."
)


class _Bucket(Bucket):
    manual = ""

    def refusal(self, cause: str, remedy: str = "") -> Refused:
        """A site's remedies speak of its inventory."""
        how = f"as {self.manual} describes"
        return super().refusal(cause, f"check the bucket, its endpoint and the credentials, {how}")


def _body(content: bytes) -> dict[str, object]:
    digest = hashlib.md5(content, usedforsecurity=False).digest()
    return {"Body": content, "ContentMD5": base64.b64encode(digest).decode()}


class BucketShelf:
    def __init__(self, store: Store, credentials: str, manual: str) -> None:
        self._bucket = _Bucket(store, (lambda: credentials) if credentials else None)
        self._bucket.manual = manual
        self._root = "".join(f"{part}/" for part in store.prefix.split("/") if part)
        self._shown = f"s3://{store.bucket}/{self._root}"

    def __str__(self) -> str:
        return self._shown

    def _items(self, prefix: str, after: str = "") -> Iterator[Item]:
        which = {"Prefix": self._root + prefix} | (
            {"StartAfter": self._root + after} if after else {}
        )
        for one in self._bucket.listed("list_objects_v2", "Contents", **which):
            if not one["Key"].endswith("/"):  # A console makes such a one for a folder.
                name = one["Key"].removeprefix(self._root)
                yield Item(name, one["Size"], one["LastModified"].timestamp())

    def holds_others(self) -> bool:
        return any(self._items(""))

    def items(self, folder: str, after: str = "") -> Iterator[Item]:
        return self._items(f"{folder}/", after)

    def read(self, name: str, at: int, size: int) -> bytes:
        which = {"Key": self._root + name, "Range": f"bytes={at}-{at + size - 1}"}
        for _ in range(3):
            if not (answer := self._bucket.ask("get_object", "NoSuchKey", "InvalidRange", **which)):
                if any(item.name == name for item in self._items(name)):
                    return b""
                raise FileNotFoundError(errno.ENOENT, "it is missing", f"{self}{name}")
            with suppress(*BROKEN), closing(answer["Body"]) as body:
                return bytes(body.read())
        raise self._bucket.refusal("its answers break off")

    def draft(self) -> IO[bytes]:
        return tempfile.SpooledTemporaryFile(_IN_MEMORY)

    def keep(self, draft: IO[bytes], name: str) -> None:
        with draft:
            size = draft.tell()
            draft.seek(0)
            if size <= PART:
                self._bucket.ask("put_object", Key=self._root + name, **_body(draft.read()))
            else:
                self._in_parts(self._root + name, draft, max(PART, size // _MAX_PARTS + 1))

    def add(self, name: str, content: bytes) -> bool:
        """AWS answers 409 while another write of the name is under way, which may yet fail."""
        which = {"Key": self._root + name, "IfNoneMatch": "*", **_body(content)}
        for _ in range(_CONFLICTS):
            if self._bucket.ask("put_object", *_TAKEN, **which):
                return True
            with suppress(FileNotFoundError):
                # Its own, if the answer to a first attempt was lost.
                return self.read(name, 0, len(content) + 1) == content
            time.sleep(0.2)
        raise self._bucket.refusal("it refuses conditional writes")

    def _in_parts(self, key: str, draft: IO[bytes], size: int) -> None:
        upload = self._bucket.ask("create_multipart_upload", Key=key)["UploadId"]
        ask, parts = partial(self._bucket.ask, Key=key, UploadId=upload), []
        try:
            for number, part in enumerate(iter(partial(draft.read, size), b""), 1):
                tag = ask("upload_part", PartNumber=number, **_body(part))["ETag"]
                parts.append({"PartNumber": number, "ETag": tag})
            ask("complete_multipart_upload", MultipartUpload={"Parts": parts})
        except BaseException:
            with suppress(Problem):
                ask("abort_multipart_upload")
            raise

    def discard(self, draft: IO[bytes]) -> None:
        draft.close()

    def touch(self, name: str) -> None:
        self._bucket.ask("put_object", Key=self._root + name, **_body(b""))

    def delete(self, name: str) -> None:
        self._bucket.ask("delete_object", "NoSuchKey", Key=self._root + name)

    def settle(self, folder: str) -> None:
        """The server has done so before it answers."""

    def purge(self, is_wanted: Callable[[str], bool]) -> list[str]:
        def is_waste(key: str) -> bool:
            return key.startswith(self._root) and not is_wanted(key.removeprefix(self._root))

        uploads = partial(
            self._bucket.listed, "list_multipart_uploads", "Uploads", *NOT_OURS_TO_TIDY
        )
        # MinIO takes the prefix for a whole key, and finds nothing under it.
        for one in list(uploads(Prefix=self._root)) or uploads():
            if is_waste(one["Key"]):
                which = {"Key": one["Key"], "UploadId": one["UploadId"]}
                self._bucket.ask("abort_multipart_upload", *NOT_OURS_TO_TIDY, **which)
        status = self._bucket.ask("get_bucket_versioning", "AccessDenied", "NotImplemented")
        if status and "Status" not in status:  # It has never had versions.
            return []
        try:
            # The markers go last, or a kill would bring a dropped backup back.
            for field in ("Versions", "DeleteMarkers"):
                while self._delete_versions(field, is_waste):
                    pass
        except Denied as denied:
            return [_VERSIONS.format(denied.code)]
        return []

    def _delete_versions(self, field: str, is_waste: Callable[[str], bool]) -> bool:
        """Whether there were any. A server can lose its place in a list that shrinks."""
        found, listed = False, self._bucket.listed
        for one in listed("list_object_versions", field, "NotImplemented", Prefix=self._root):
            if is_waste(one["Key"]) and not (field == "Versions" and self._bucket.is_current(one)):
                which = {"Key": one["Key"], "VersionId": one["VersionId"]}
                self._bucket.ask("delete_object", "NoSuchKey", "NoSuchVersion", **which)
                found = True
        return found
