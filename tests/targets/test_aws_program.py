"""The resources that the `aws` target declares, under Pulumi's mocks, and its pure decisions."""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from aws_doubles import ACCOUNT, ADDRESS, BLUEPRINT, LABEL, NETWORK, VOLUME, declared_by, the
from harness import ROOT
from tesela.targets.aws import program
from tesela.targets.aws.blueprint import rules_for
from tesela.targets.machine import ExposedPort, Requirements
from tesela.targets.machine.userdata import user_data

pytestmark = pytest.mark.xdist_group("aws")


def machine(**changes):
    return declared_by(lambda: program.machine(replace(BLUEPRINT, **changes)))[0]


@pytest.fixture(scope="module")
def plain():
    return machine()


@pytest.fixture(scope="module")
def with_buckets():
    return machine(buckets=("gone", "peset"), granted=("peset",))


@pytest.fixture(scope="module")
def network():
    return declared_by(lambda: program.network(NETWORK))[0]


def test_a_vo_has_a_vpc_with_a_way_out_and_a_closed_default_group(network):
    assert the(network, "Vpc").inputs["cidrBlock"] == "10.77.0.0/24"
    assert the(network, "Subnet").inputs["vpcId"] == "Vpc-vpc"
    assert the(network, "DefaultRouteTable").inputs["routes"] == [
        {"cidrBlock": "0.0.0.0/0", "gatewayId": "InternetGateway-gateway"}
    ]
    closed = the(network, "DefaultSecurityGroup").inputs
    assert (closed["ingress"], closed["egress"]) == ([], [])


def test_the_vpc_names_amazons_time_service_and_keeps_its_dns(network):
    options = the(network, "VpcDhcpOptions").inputs
    assert options["ntpServers"] == ["169.254.169.123"]
    assert options["domainNameServers"] == ["AmazonProvidedDNS"]
    assert the(network, "VpcDhcpOptionsAssociation").inputs == {
        "vpcId": "Vpc-vpc",
        "dhcpOptionsId": "VpcDhcpOptions-dhcp",
    }


def test_the_security_group_opens_only_what_the_descriptions_need():
    def exposed_port(port, protocol, world=False, callers=()):
        return ExposedPort(
            name=f"a/b/{port}",
            port=port,
            protocol=protocol,
            world=world,
            address="0.0.0.0",
            callers=callers,
        )

    exposed = (
        exposed_port(1, "https"),
        exposed_port(2, "tcp", world=True),
        exposed_port(3, "dimse"),
        exposed_port(4, "dimse", callers=("127.0.0.1/32", "::1/128")),
        exposed_port(5, "dimse", callers=("192.0.2.0/25", "192.0.2.128/25", "192.0.2.9/32")),
    )
    needs = Requirements(cores=2, memory_mb=1024, disk_gb=1, exposed=exposed, relay=None)
    declared = machine(rules=rules_for(needs, ["198.51.100.4/32"], ["203.0.113.0/24"]))
    rules = the(declared, "SecurityGroup").inputs["ingress"]
    assert {(r["protocol"], r["fromPort"], r["toPort"], *r["cidrBlocks"]) for r in rules} == {
        ("tcp", 22, 22, "198.51.100.4/32"),
        ("tcp", 1, 1, "203.0.113.0/24"),
        ("tcp", 2, 2, "0.0.0.0/0"),
        ("tcp", 5, 5, "192.0.2.0/24"),
    }
    assert the(declared, "Instance").inputs["vpcSecurityGroupIds"] == ["SecurityGroup-firewall"]
    assert [rule.port for rule in rules_for(needs, ["198.51.100.4/32"], [])] == [2, 5, 22]


def test_the_instance_speaks_only_imdsv2_and_has_an_encrypted_system_disk(plain):
    instance = the(plain, "Instance").inputs
    assert instance["metadataOptions"]["httpTokens"] == "required"
    assert instance["metadataOptions"]["httpPutResponseHopLimit"] == 1
    assert instance["rootBlockDevice"]["encrypted"]


def test_the_data_volume_is_encrypted_and_outlives_the_instance(plain):
    volume, attachment = the(plain, "Volume"), the(plain, "VolumeAttachment")
    assert volume.inputs["encrypted"] and volume.inputs["size"] == 50
    assert volume.request.retainOnDelete and not volume.request.dependencies
    assert attachment.inputs["volumeId"] == VOLUME
    assert attachment.inputs["stopInstanceBeforeDetaching"]
    assert attachment.request.deleteBeforeReplace
    assert the(plain, "Instance").request.deleteBeforeReplace
    other = machine(ami="ami-87654321", instance_type="r6i.xlarge", public_key="another")
    assert the(other, "Volume").inputs == volume.inputs


def test_the_address_does_not_depend_on_the_instance():
    declared, exports = declared_by(lambda: program.machine(BLUEPRINT))
    assert not the(declared, "Eip").request.dependencies
    assert the(declared, "EipAssociation").inputs["instanceId"] == "Instance-instance"
    assert exports == {"instance": "Instance-instance", "volume": VOLUME, "address": ADDRESS}


def test_user_data_is_the_public_key_and_the_volumes_serial_and_nothing_else(plain):
    text = the(plain, "Instance").inputs["userData"]
    assert text == user_data(BLUEPRINT.public_key, "vol0a1b2c3d4e5f60718")
    assert "PRIVATE KEY" not in text and len(text) < 16384


def test_without_s3_there_is_no_bucket_and_no_role(plain):
    assert not [one for one in plain if one.kind.startswith(("Bucket", "Role"))]
    assert "iamInstanceProfile" not in the(plain, "Instance").inputs


def test_a_bucket_is_private_encrypted_and_kept(with_buckets):
    its = {one.kind: one for one in with_buckets if one.name == "peset"}
    blocks = its["BucketPublicAccessBlock"].inputs
    assert [value for key, value in blocks.items() if "Public" in key] == [True] * 4
    [rule] = its["BucketServerSideEncryptionConfiguration"].inputs["rules"]
    assert rule["applyServerSideEncryptionByDefault"] == {"sseAlgorithm": "AES256"}
    [statement] = json.loads(its["BucketPolicy"].inputs["policy"])["Statement"]
    assert statement["Effect"] == "Deny"
    assert statement["Condition"] == {"Bool": {"aws:SecureTransport": "false"}}
    assert its["Bucket"].request.retainOnDelete
    assert len(its["Bucket"].inputs["bucketPrefix"]) <= 37


def test_the_role_reaches_only_the_objects_of_the_buckets_in_use(with_buckets):
    statements = json.loads(the(with_buckets, "RolePolicy").inputs["policy"])["Statement"]
    assert {(a, r) for s in statements for a in s["Action"] for r in s["Resource"]} == {
        ("s3:ListBucket", "arn:aws:s3:::peset"),
        ("s3:ListBucketMultipartUploads", "arn:aws:s3:::peset"),
        ("s3:ListMultipartUploadParts", "arn:aws:s3:::peset/*"),
        ("s3:GetObject", "arn:aws:s3:::peset/*"),
        ("s3:PutObject", "arn:aws:s3:::peset/*"),
        ("s3:DeleteObject", "arn:aws:s3:::peset/*"),
        ("s3:AbortMultipartUpload", "arn:aws:s3:::peset/*"),
    }
    [trust] = json.loads(the(with_buckets, "Role").inputs["assumeRolePolicy"])["Statement"]
    assert trust["Principal"] == {"Service": "ec2.amazonaws.com"}
    assert the(with_buckets, "Instance").inputs["iamInstanceProfile"] == "profile"


def test_all_that_takes_tags_has_them_and_stays_in_one_account(network, with_buckets):
    for one in [*network, *with_buckets]:
        if one.kind == "aws":
            assert json.loads(one.inputs["allowedAccountIds"]) == [ACCOUNT]
            continue
        assert one.request.provider, one.kind
        module = getattr(program.aws, one.request.type.split(":")[1].split("/")[0])
        if hasattr(getattr(module, one.kind), "tags"):
            assert one.inputs["tags"]["tesela:owner"] == LABEL, one.kind
    assert the(with_buckets, "Instance").inputs["rootBlockDevice"]["tags"]["tesela:owner"] == LABEL


def test_validating_needs_no_extra_and_using_aws_without_it_says_so(tmp_path):
    script = f"""
import sys, pathlib
sys.modules.update(boto3=None, botocore=None, pulumi=None, pulumi_aws=None)
from tesela.spec.load import load_spec
from tesela.targets.aws.target import AwsOptions, Ec2Machine, MachineSpec
from tesela_services.contract.errors import Problem
load_spec(pathlib.Path({str(ROOT / "inventories/aws.yaml")!r}))
try:
    spec = MachineSpec("x", "0", "a", pathlib.Path("a"))
    Ec2Machine(spec, AwsOptions(region="eu-west-1")).power()
except Problem as problem:
    print(problem.remedy)
"""
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert "pip install -c constraints.txt '.[aws]'" in said
