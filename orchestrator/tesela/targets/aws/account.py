"""One region of an AWS account, through boto3."""

import contextlib
import importlib.util
import threading
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from tesela_services.contract.errors import Problem, Unreachable, install_extra

from .blueprint import Labels
from .errors import SIGN_IN, explained

WAIT_SECONDS = 600
_POLL_SECONDS = 3
_ALIVE = ["pending", "running", "stopping", "stopped"]

Resource = dict[str, Any]  # as AWS describes it


def _require_extra() -> None:
    if not all(map(importlib.util.find_spec, ("boto3", "pulumi", "pulumi_aws"))):
        raise Unreachable("cannot use AWS: its libraries are not installed", install_extra("aws"))


class Account:
    def __init__(self, region: str, profile: str | None) -> None:
        self.region, self._profile = region, profile
        self._clients: dict[str, Any] = {}
        self._lock = threading.Lock()  # clients can be shared among threads, and a session cannot

    @contextlib.contextmanager
    def asked_to(self, doing: str) -> Iterator[None]:
        """Around every use, so that each of boto3's errors is a plain message."""
        _require_extra()
        from botocore import exceptions as errors
        from botocore.parsers import ResponseParserError

        try:
            yield
        except errors.ClientError as error:
            raise explained(doing, str(error)) from None
        except errors.NoCredentialsError:
            raise Unreachable(f"cannot {doing}: there are no AWS credentials", SIGN_IN) from None
        except (errors.ConnectionError, errors.HTTPClientError) as error:
            raise Unreachable(
                f"cannot {doing}: AWS does not answer ({error})", "check the network and `region`"
            ) from None
        except ResponseParserError:
            raise Unreachable(
                f"cannot {doing}: the answer is not one of AWS's", "check the proxy, and try again"
            ) from None
        except errors.WaiterError as error:
            raise Problem(
                f"cannot {doing}: {error}", "look at it in AWS's console, and try again"
            ) from None
        except errors.BotoCoreError as error:
            raise Unreachable(f"cannot {doing}: {error}", SIGN_IN) from None

    @cached_property
    def _session(self) -> Any:
        import boto3

        return boto3.Session(region_name=self.region, profile_name=self._profile)

    def client(self, service: str) -> Any:
        from botocore.config import Config

        with self._lock:
            if service not in self._clients:
                config = Config(connect_timeout=10, read_timeout=60, retries={"mode": "standard"})
                self._clients[service] = self._session.client(service, config=config)
            return self._clients[service]

    @property
    def ec2(self) -> Any:
        return self.client("ec2")

    @cached_property
    def number(self) -> str:
        return str(self.client("sts").get_caller_identity()["Account"])

    def environment(self) -> dict[str, str]:
        """For Pulumi, which ranks profiles and variables otherwise and could act as another."""
        with self._lock:
            keys = self._session.get_credentials().get_frozen_credentials()
        return {
            "AWS_ACCESS_KEY_ID": keys.access_key,
            "AWS_SECRET_ACCESS_KEY": keys.secret_key,
            "AWS_SESSION_TOKEN": keys.token or "",
            "AWS_PROFILE": "",
            "AWS_REGION": self.region,
        }

    def tagged(self, kind: str, tags: Mapping[str, str], **more: object) -> list[Resource]:
        """`kind` is as in EC2's answer, such as `InternetGateways`."""
        words = "".join(f"_{c.lower()}" if c.isupper() else c for c in kind)
        return list(getattr(self.ec2, f"describe{words}")(Filters=_filters(tags), **more)[kind])

    def images(self, by: Mapping[str, str], **more: object) -> list[Resource]:
        filters = [{"Name": name, "Values": [value]} for name, value in by.items()]
        return list(self.ec2.describe_images(Filters=filters, **more)["Images"])

    def instances(self, labels: Labels, *also: str) -> list[Resource]:
        """Those that can still run, and those in the other states that are named."""
        alive = {"Name": "instance-state-name", "Values": [*_ALIVE, *also]}
        answer = self.ec2.describe_instances(Filters=[*_filters(labels.owned), alive])
        return [one for group in answer["Reservations"] for one in group["Instances"]]

    def wait(self, until: str, **which: object) -> None:
        pace = {"Delay": _POLL_SECONDS, "MaxAttempts": WAIT_SECONDS // _POLL_SECONDS}
        self.ec2.get_waiter(until).wait(WaiterConfig=pace, **which)


def _filters(tags: Mapping[str, str]) -> list[Resource]:
    return [{"Name": f"tag:{key}", "Values": [value]} for key, value in tags.items()]


def listed(tags: Mapping[str, str]) -> list[Resource]:
    return [{"Key": key, "Value": value} for key, value in tags.items()]
