"""Which cluster, namespace and credentials `kubectl` would use."""

import contextlib
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tesela_services.contract.errors import Problem, Unreachable, install_extra

_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_REMEDY = "check that `kubectl get pods` works, or set KUBECONFIG"


def load(file: str | None, context: str | None) -> tuple[Any, str]:
    """The client library's configuration, and the context's namespace."""
    named = os.path.expanduser(file or os.environ.get("KUBECONFIG") or "~/.kube/config")
    files = [one for one in named.split(os.pathsep) if os.path.isfile(one) and os.stat(one).st_size]
    in_a_pod = "KUBERNETES_SERVICE_HOST" in os.environ and _OWN_NAMESPACE.exists()
    if not files and (file or context or not in_a_pod):
        raise Unreachable(f"cannot reach Kubernetes: there is no kubeconfig at {named}", _REMEDY)
    try:
        from kubernetes import client, config
    except ImportError:
        raise Problem(
            "cannot use Kubernetes: its client library is not installed",
            install_extra("kubernetes"),
        ) from None

    configuration = client.Configuration()
    with signing_in():
        if not files:
            config.load_incluster_config(configuration)
            return configuration, _OWN_NAMESPACE.read_text().strip()
        merged = config.kube_config.KubeConfigMerger(os.pathsep.join(files))
        # The library takes the last file's current context, and kubectl the first's.
        current = (one.get("current-context") for one in merged.config_files.values())
        if not (chosen := context or next(filter(None, current), None)):
            raise config.ConfigException("the kubeconfig has no current context")
        names = [one["name"] for one in merged.config.value["contexts"]]
        if chosen not in names:
            raise Unreachable(
                f"cannot reach Kubernetes: there is no context called {chosen!r}",
                f"use one of: {', '.join(names)}" if names else _REMEDY,
            )
        loader = config.kube_config.KubeConfigLoader(merged.config, chosen, config_base_path=None)
        loader.load_and_set(configuration)
        if not getattr(loader, "host", None):
            raise config.ConfigException(f"the cluster of {chosen!r} has no server")
        return configuration, loader.current_context["context"].get("namespace") or "default"


@contextlib.contextmanager
def signing_in() -> Iterator[None]:
    """The library only logs the failure of an exec plug-in, and goes on without credentials."""
    from kubernetes.config import ConfigException
    from yaml import YAMLError

    failures: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if is_ours := record.thread == thread and record.levelno >= logging.ERROR:
            failures.append(record.getMessage())
        return not is_ours

    root, quiet = logging.getLogger(), logging.NullHandler()
    root.addFilter(note)
    root.addHandler(quiet)  # Without any, logging would set itself up.
    try:
        yield
    except (ConfigException, OSError) as error:
        raise Unreachable(f"cannot use the kubeconfig: {error}", _REMEDY) from None
    except (YAMLError, ValueError, TypeError, AttributeError, KeyError):
        # Their messages quote the file, which holds keys.
        raise Unreachable("cannot use the kubeconfig: it is not well formed", _REMEDY) from None
    finally:
        root.removeFilter(note)
        root.removeHandler(quiet)
    if failures:
        raise Unreachable(f"cannot sign in to Kubernetes: {failures[0]}", _REMEDY)
