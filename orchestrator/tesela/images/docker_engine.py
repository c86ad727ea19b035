"""The Docker engine that the `docker` command would use, and its failures in plain words."""

import contextlib
import functools
import io
import os
import tarfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tesela_services.contract.errors import Problem, Unreachable

DEADLINE = 300
_CONNECTIONS = 40


class Engine:
    """`with engine.doing("start x") as api:` gives the SDK's client, and translates its errors."""

    def __init__(self) -> None:
        self._api: Any = None
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def doing(self, what: str, remedy: str = "fix that, and try again") -> Iterator[Any]:
        import docker
        import requests
        import urllib3

        try:
            with self._lock:
                self._api = self._api or _connect()
            yield self._api
        except docker.errors.APIError as error:
            reason = str(error.explanation or error).strip()
            raise Problem(f"cannot {what}: Docker says: {reason}", remedy) from None
        except (
            docker.errors.DockerException,
            requests.RequestException,
            urllib3.exceptions.HTTPError,
        ) as error:
            raise _unreachable(error) from None

    @functools.cached_property
    def is_podman(self) -> bool:
        with self.doing("ask for the engine's version") as api:
            return any("Podman" in one["Name"] for one in api.version().get("Components", ()))

    def image(self, name: str) -> dict[str, Any] | None:
        with self.doing(f"look at the image {name}") as api, if_present():
            return dict(api.inspect_image(name))
        return None

    def export(self, names: Iterable[str]) -> Iterator[bytes]:
        """One `docker save` archive of several images. The SDK's own call takes only one."""
        with self.doing("export images") as api:
            url = f"{api.base_url}/v{api.api_version}/images/get"
            with api.get(
                url, params={"names": list(names)}, stream=True, timeout=DEADLINE
            ) as reply:
                if not reply.ok:
                    raise Problem(f"cannot export images: Docker says: {reply.text.strip()}")
                yield from reply.iter_content(1 << 20)


def if_present() -> contextlib.suppress:
    from docker.errors import NotFound

    return contextlib.suppress(NotFound)


def _connect() -> Any:
    import docker
    from docker.context import config

    context = os.environ.get("DOCKER_CONTEXT") or config.get_current_context_name()
    # The SDK would quietly use the default engine instead.
    if not os.environ.get("DOCKER_HOST") and docker.ContextAPI.get_context(context) is None:
        raise Unreachable(
            f"cannot reach Docker: there is no context called {context!r}",
            "choose one from `docker context ls`",
        )
    api = docker.from_env(timeout=DEADLINE, max_pool_size=_CONNECTIONS).api
    if api.base_url.startswith("http+docker"):
        api.trust_env = False  # A socket is not reached through a proxy.
    return api


def _unreachable(error: Exception) -> Unreachable:
    where = os.environ.get("DOCKER_HOST") or "the current Docker context"
    cause: BaseException | None = error
    while cause and not isinstance(cause, PermissionError):
        cause = cause.__context__
    if cause:
        return Unreachable(
            f"cannot reach Docker at {where}: this user has no permission for its socket",
            "join the `docker` group and log in again, or use `target: local`",
        )
    return Unreachable(
        f"cannot reach Docker at {where}: no engine answers",
        "install or start Docker, or point DOCKER_HOST at one; `target: local` needs none",
    )


def follow(events: Iterable[Mapping[str, Any]], what: str, remedy: str) -> list[Mapping[str, Any]]:
    """Read a stream of progress to its end. Docker reports a failure inside it."""
    seen: list[Mapping[str, Any]] = []
    for event in events:
        if "error" in event:
            output = "".join(str(one.get("stream", "")) for one in seen).splitlines()[-8:]
            log = "".join(f"\n  | {line}" for line in output)
            raise Problem(f"cannot {what}: {event['error'].strip()}{log}", remedy)
        seen.append(event)
    return seen


def archive(files: Mapping[str, bytes | None], owner: int = 0, private: bool = False) -> bytes:
    """A tar file that depends only on its content. None stands for a folder."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.uid = entry.gid = owner
            entry.type = tarfile.DIRTYPE if content is None else tarfile.REGTYPE
            entry.mode = (0o755 if content is None else 0o644) & (0o700 if private else 0o777)
            entry.size = len(content or b"")
            tar.addfile(entry, io.BytesIO(content or b""))
    return buffer.getvalue()
