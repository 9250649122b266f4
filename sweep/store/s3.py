"""Objects in S3, with the few methods of `pathlib.Path` that a results folder needs.

An object appears whole or not at all, and is durable once its request is answered. So nothing is renamed or synced.
"""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from fnmatch import fnmatchcase
from functools import cache, cached_property
from typing import Any, NamedTuple

from sweep.errors import StoreError

REQUEST_ATTEMPTS = 8  # unless AWS_MAX_ATTEMPTS is set
DOWNLOAD_ATTEMPTS = 4  # boto3 does not repeat a request whose answer breaks off
CONNECT_SECONDS, SILENCE_SECONDS = 10, 20


class RequestError(StoreError):
    """A request failed for good. Unlike FileNotFoundError, this says nothing about what is stored."""


@cache
def _api_descriptions() -> Any:
    """Loading these takes most of the time to connect. Credentials are not kept, since they may be renewed."""
    from botocore.loaders import create_loader

    return create_loader()


class Bucket:
    """The connection that the paths of one folder share. It is opened by the first request."""

    def __init__(self) -> None:
        self.sizes: dict[str, int] = {}  # as last seen, by key
        self.guards: list[Callable[[], None]] = []  # called before each change; they raise if a lock was lost
        self.has_conditional_writes = False  # true once that has been tested

    @cached_property
    def client(self) -> Any:
        import boto3
        from botocore.config import Config
        from botocore.session import get_session

        (session := get_session()).register_component("data_loader", _api_descriptions())
        attempts = {} if "AWS_MAX_ATTEMPTS" in os.environ else {"total_max_attempts": REQUEST_ATTEMPTS}
        retries = {"mode": "standard", **attempts}
        config = Config(retries=retries, connect_timeout=CONNECT_SECONDS, read_timeout=SILENCE_SECONDS)
        return boto3.Session(botocore_session=session).client("s3", config=config)


class Version(NamedTuple):
    """An object as one request found it."""

    contents: bytes
    etag: str
    age: float  # seconds since it was written, by the server's clock


class Stat(NamedTuple):
    st_size: int


@dataclass(frozen=True, order=True)
class S3Path:
    bucket_name: str
    key: str  # with no slash at either end
    bucket: Bucket = field(default_factory=Bucket, compare=False, repr=False)

    def __str__(self) -> str:
        return f"s3://{self.bucket_name}/{self.key}".removesuffix("/")

    def __truediv__(self, name: str) -> "S3Path":
        return replace(self, key=f"{self.key}/{name}".removeprefix("/"))

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> "S3Path":
        return replace(self, key=self.key.rpartition("/")[0])

    def glob(self, pattern: str) -> list["S3Path"]:
        """The objects directly in this folder whose names match."""
        found = []
        with self._request("list") as client:
            where = {"Bucket": self.bucket_name, "Prefix": (self / "").key, "Delimiter": "/"}
            for page in client.get_paginator("list_objects_v2").paginate(**where):
                for entry in page.get("Contents", ()):
                    self.bucket.sizes[entry["Key"]] = entry["Size"]
                    found.append(replace(self, key=entry["Key"]))
        return [path for path in found if fnmatchcase(path.name, pattern)]

    def exists(self) -> bool:
        self.bucket.sizes.pop(self.key, None)
        with suppress(FileNotFoundError):
            self.stat()
            return True
        return False

    def stat(self) -> Stat:
        if (size := self.bucket.sizes.get(self.key)) is None:
            with self._request("read") as client:
                size = client.head_object(**self._address)["ContentLength"]
        return Stat(size)

    def read_bytes(self) -> bytes:
        return self.read_version().contents

    def read_version(self) -> Version:
        from botocore.exceptions import BotoCoreError

        with self._request("read") as client:
            for attempts_left in reversed(range(DOWNLOAD_ATTEMPTS)):
                answer = client.get_object(**self._address)
                try:
                    contents = answer["Body"].read()
                    break
                except BotoCoreError:
                    if not attempts_left:
                        raise
        date = answer["ResponseMetadata"]["HTTPHeaders"].get("date")
        now = parsedate_to_datetime(date) if date else datetime.now(UTC)
        return Version(contents, answer["ETag"], now.timestamp() - answer["LastModified"].timestamp())

    def write_bytes(self, contents: bytes) -> None:
        self._ask_guards()
        with self._request("write") as client:
            client.put_object(**self._address, Body=contents)
        self.bucket.sizes[self.key] = len(contents)

    def write_if(self, etag: str | None, contents: bytes) -> str | None:
        """Write only if the object has this ETag or, with None, does not exist. Returns the new ETag, or None.

        None may also mean that the write succeeded, its answer was lost, and the repeated request was refused.
        """
        condition = {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}
        with suppress(FileExistsError, FileNotFoundError), self._request("write") as client:
            return client.put_object(**self._address, Body=contents, **condition)["ETag"]
        return None

    def unlink(self, missing_ok: bool = True) -> None:
        """A missing object is never an error."""
        self._ask_guards()
        with suppress(FileNotFoundError), self._request("remove") as client:
            client.delete_object(**self._address)
        self.bucket.sizes.pop(self.key, None)

    def _ask_guards(self) -> None:
        for guard in self.bucket.guards[:]:
            guard()

    @property
    def _address(self) -> dict[str, str]:
        return {"Bucket": self.bucket_name, "Key": self.key}

    @contextmanager
    def _request(self, verb: str) -> Iterator[Any]:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            yield self.bucket.client
        except ClientError as error:
            code, message = (error.response.get("Error", {}).get(name) for name in ("Code", "Message"))
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            if code in ("NoSuchKey", "404") and verb != "list":
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self)) from None
            if code in ("PreconditionFailed", "ConditionalRequestConflict"):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(self)) from None
            failure = self._failure(verb, f"{code}: {message}")
            failure.errno = errno.EACCES if status == 403 else None
            raise failure from None
        except (BotoCoreError, ValueError) as error:  # the second is for an endpoint that is no URL
            raise self._failure(verb, str(error)) from None

    def _failure(self, verb: str, reason: str) -> RequestError:
        return RequestError(
            f"cannot {verb} {self} ({' '.join(reason.split()).rstrip('.')}). Stored results are safe. Check the "
            "bucket's name, your AWS credentials and permissions, and AWS_ENDPOINT_URL, and then try again."
        )
