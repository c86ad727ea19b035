"""Requests to one bucket, made with the given settings alone, and failures in plain words."""

import contextlib
import os
import re
import ssl
import threading
from collections.abc import Callable, Iterator
from typing import Any

from botocore import exceptions
from botocore.config import Config
from botocore.credentials import CredentialResolver, InstanceMetadataProvider
from botocore.handlers import add_expect_header
from botocore.loaders import Loader
from botocore.parsers import ResponseParserError
from botocore.session import Session
from urllib3.exceptions import HTTPError

from .botocore_internals import direct_metadata_fetcher
from .errors import Refused
from .s3_credentials import access_key
from .stores import Store

ATTEMPTS = 3
PAGE = 1000
BROKEN = (exceptions.BotoCoreError, ResponseParserError, HTTPError)
# Storing works without the right to see unfinished uploads, which a lifecycle rule can remove.
NOT_OURS_TO_TIDY = ("AccessDenied", "NotImplemented", "NoSuchUpload")

_SHIPPED = Loader([Loader.BUILTIN_DATA_PATH], include_default_search_paths=False)
_RESUMES = "once that is fixed, work goes on"
_CREDENTIALS = ("it refuses the credentials", "provide valid ones, and run `tesela up`")
_REGION = ("the bucket is in another region", "set `region` under `s3`, and run `tesela up`")
_DENIALS = ("AccessDenied", "InvalidRequest")  # MinIO gives the second for a locked version.
_ANSWERS = {
    "NoSuchBucket": ("it has no such bucket", "make the bucket, or correct its name"),
    "InvalidAccessKeyId": _CREDENTIALS,
    "SignatureDoesNotMatch": _CREDENTIALS,
    "InvalidToken": _CREDENTIALS,
    "ExpiredToken": ("the credentials have expired", _CREDENTIALS[1]),
    "AccessDenied": (
        "it denies access",
        "let the credentials list the bucket, and get, put and delete objects in it",
    ),
    "AuthorizationHeaderMalformed": _REGION,
    "PermanentRedirect": _REGION,
    "RequestTimeTooSkewed": ("its clock and this machine's differ", "set the clocks"),
    "NoSuchUpload": ("it has dropped an unfinished upload", "resend"),
}


class Denied(Refused):
    """For want of a right, or under an object lock."""

    def __init__(self, refusal: Refused, code: str) -> None:
        super().__init__(refusal.status, refusal.message, refusal.remedy)
        self.code = code


class Bucket:
    def __init__(self, store: Store, credentials: Callable[[], str] | None) -> None:
        """With no `credentials`, it takes those of the machine's role."""
        self._store, self._credentials, self._lock = store, credentials, threading.Lock()
        self._made: Any = None
        self.is_conditional = False  # whether the server heeds If-None-Match in a write

    def ask(self, operation: str, *harmless: str, **arguments: object) -> dict[str, Any]:
        """Call an S3 operation. An error with one of the `harmless` codes gives an empty answer."""
        with self._explaining(harmless):
            return dict(getattr(self._client(), operation)(Bucket=self._name, **arguments))
        return {}

    def listed(
        self, operation: str, field: str, *harmless: str, **arguments: object
    ) -> Iterator[dict[str, Any]]:
        with self._explaining(harmless):
            pages = self._client().get_paginator(operation)
            paging = {"PageSize": PAGE}
            for page in pages.paginate(Bucket=self._name, PaginationConfig=paging, **arguments):
                yield from page.get(field, ())

    def is_current(self, version: dict[str, Any]) -> bool:
        """Whether a listed version is the one that a read gets.

        SeaweedFS calls one from before versioning the latest, even under a delete marker.
        """
        path = version["Key"]
        markers = self.listed("list_object_versions", "DeleteMarkers", Prefix=path)
        is_deleted = (one["IsLatest"] and one["Key"] == path for one in markers)
        return bool(version["IsLatest"]) and not any(is_deleted)

    @property
    def _name(self) -> str:
        return self._store.bucket

    def refusal(self, cause: str, remedy: str = _RESUMES) -> Refused:
        return Refused(503, f"cannot use the S3 bucket {self._name}: {cause}", remedy)

    @contextlib.contextmanager
    def _explaining(self, harmless: tuple[str, ...]) -> Iterator[None]:
        """Translate errors. Never the library's own text, which quotes URLs and key ids."""
        try:
            yield
        except exceptions.ClientError as error:
            code = str(error.response.get("Error", {}).get("Code"))
            if code not in harmless:
                shown = code if re.fullmatch(r"\w{1,50}", code) else "with an error"
                other = (f"the server answers {shown}", "check the endpoint, and the server's log")
                refusal = self.refusal(*_ANSWERS.get(code, other))
                raise (Denied(refusal, code) if code in _DENIALS else refusal) from None
        except (exceptions.NoCredentialsError, exceptions.CredentialRetrievalError):
            self._made = None  # A client looks for the role only when it is made.
            remedy = "set `credentials_file` under `s3`, or give the machine a role"
            raise self.refusal("there are no credentials", remedy) from None
        except exceptions.SSLError:
            remedy = "check the endpoint, and that this machine trusts the server's certificate"
            raise self.refusal("TLS fails", remedy) from None
        except exceptions.ParamValidationError:
            raise self.refusal("that is no bucket's name", "correct the inventory") from None
        except BROKEN:
            raise self.refusal("the server does not answer") from None

    def _client(self) -> Any:
        with self._lock:
            if self._made is None:
                try:
                    self._made = _new_client(self._store, self._credentials)
                except ValueError:
                    cause = "its endpoint is not valid"
                    raise self.refusal(cause, "write https://HOST[:PORT]") from None
            return self._made


def _new_client(store: Store, credentials: Callable[[], str] | None) -> Any:
    # A service on the local target has its operator's home and environment.
    nowhere = (None, None, os.devnull, None)
    session = Session({"profile": (None,) * 4, "config_file": nowhere, "credentials_file": nowhere})
    session.register_component("data_loader", _SHIPPED)
    if credentials:
        session.set_credentials(*access_key(credentials()))
    else:
        fetcher = direct_metadata_fetcher(seconds=2, attempts=2)
        role = CredentialResolver([InstanceMetadataProvider(fetcher)])
        session.register_component("credential_provider", role)
    config = Config(
        connect_timeout=3,
        read_timeout=30,
        retries={"mode": "standard", "total_max_attempts": ATTEMPTS},
        max_pool_connections=128,
        tcp_keepalive=True,
        proxies={},
        defaults_mode="legacy",
        ignore_configured_endpoint_urls=True,
        use_fips_endpoint=False,
        use_dualstack_endpoint=False,
        s3={"addressing_style": "path" if store.endpoint else "auto"},
        # Many servers refuse the newer checksums. Uploads carry Content-MD5, which all check.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    client = session.create_client(
        "s3",
        region_name=store.region or "us-east-1",
        endpoint_url=store.endpoint or None,
        verify=ssl.get_default_verify_paths().cafile,
        config=config,
    )
    client.meta.events.unregister("before-call.s3", add_expect_header)  # a round trip for each PUT
    return client
