"""Building, proving and moving images."""

import json
import shutil
import subprocess
import uuid
from xml.etree import ElementTree

import pytest
from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator

from containers import derived, docker, inspect, owned
from harness import ROOT, eventually, tool
from port_blocks import free_port
from tesela.data import synthetic
from tesela_services.contract import certificates

# One worker takes them all: they count the trial federations on the engine.
pytestmark = pytest.mark.xdist_group("images")
APP = "/opt/tesela/app/tesela_services"


def test_an_unchanged_build_does_nothing_and_the_sbom_is_cyclonedx(vo, images):
    again = json.loads(vo.run("image", "build", "--json").stdout)["images"]
    assert [(one["id"], one["built"]) for one in again] == [
        (one["id"], False) for one in images.values()
    ]
    assert len(again) == 10
    listed = json.loads(vo.run("image", "list", "--json").stdout)["images"]
    assert images["storage"]["tag"] in [one["tag"] for one in listed if one["current"]]
    sbom = docker(
        "run", "--rm", "--network=none", images["storage"]["id"], "cat", "/opt/tesela/sbom.cdx.json"
    )
    assert JsonStrictValidator(SchemaVersion.V1_5).validate_str(sbom) is None
    assert {"pydicom", "libc6"} <= {one["name"] for one in json.loads(sbom)["components"]}


WORK = """
import importlib, pkgutil, sys, pydicom, sqlalchemy, sqlcipher3, tesela_services
from Crypto.Protocol.SecretSharing import Shamir
extras = (".__main__", ".masking_ocr", "hdf5", "s3", "botocore", ".tunnel", ".health", ".member")
for found in pkgutil.walk_packages(tesela_services.__path__, "tesela_services."):
    if not any(one in found.name for one in extras):
        importlib.import_module(found.name)
assert Shamir.combine(Shamir.split(2, 3, bytes(range(16)))[:2]) == bytes(range(16))
assert sqlcipher3.connect(":memory:").execute("PRAGMA cipher_version").fetchone()
assert sqlalchemy.create_engine("sqlite://").connect().scalar(sqlalchemy.select(7)) == 7
for dialect in ("postgresql", "mysql", "mssql", "oracle"):
    importlib.import_module(f"sqlalchemy.dialects.{dialect}")
image = pydicom.dcmread(pydicom.filebase.DicomBytesIO(sys.stdin.buffer.read()))
image.pixel_array_options(decoding_plugin="gdcm")
print(image.pixel_array.sum())
"""


def test_storage_is_small_and_what_is_left_of_its_libraries_works(images, tmp_path):
    image = inspect(images["storage"]["id"])
    if image["Config"]["Labels"]["org.opencontainers.image.base.name"].startswith("tesela/base"):
        assert image["Size"] < 250e6
    grey = synthetic.image(bytes([3]) * 64**2, SOPInstanceUID="1.2")
    (plain := tmp_path / "plain.dcm").write_bytes(grey)
    subprocess.run([tool("dcmcjpls", "dcmtk"), plain, packed := tmp_path / "ls.dcm"], check=True)
    command = ["docker", "run", "-i", "--rm", "--network=none", images["storage"]["id"], "python3"]
    with packed.open("rb") as file:
        assert int(subprocess.check_output([*command, "-c", WORK], stdin=file)) == 3 * 64**2


def changed_copy(vo, file):
    """Have `tesela` run a copy of the services in which one file differs."""
    shutil.copytree(ROOT / "services/tesela_services", vo.folder / "copy/tesela_services")
    with (vo.folder / "copy/tesela_services" / file).open("a") as source:
        source.write(f"# {uuid.uuid4()}\n")
    vo.env["PYTHONPATH"] = str(vo.folder / "copy")


@pytest.mark.long
def test_a_code_change_rebuilds_one_thin_layer_which_travels_by_file_and_registry(vo, images):
    changed_copy(vo, "ontology/service.py")
    [new] = [
        one
        for one in json.loads(vo.run("image", "build", "--json").stdout)["images"]
        if one["built"]
    ]
    old_layers, new_layers = (
        inspect(one["id"])["RootFS"]["Layers"] for one in (images["ontology"], new)
    )
    assert (old_layers[:-1], len(old_layers)) == (new_layers[:-1], len(new_layers))
    sizes = docker("history", "--human=false", "--format={{.Size}}", new["id"]).split()
    assert int(sizes[0]) < sum(map(int, sizes)) / 50

    port, config = free_port(), vo.folder / "registry.yml"
    storage = {"filesystem": {"rootdirectory": str(vo.folder / "registry")}}
    config.write_text(
        json.dumps({"version": "0.1", "storage": storage, "http": {"addr": f"127.0.0.1:{port}"}})
    )
    repository, log = f"127.0.0.1:{port}/tesela", vo.folder / "registry.log"
    with log.open("w") as output:
        registry = subprocess.Popen(
            [tool("docker-registry", "docker-registry"), "serve", config],
            stdout=output,
            stderr=output,
        )
    try:
        eventually(lambda: "listening" in log.read_text())
        assert "cannot pull" in vo.run("image", "pull", repository, status=1).stderr
        vo.run("image", "save", "all.tar")
        pinned = vo.run("image", "push", repository).stdout.split()
        assert [name.partition("@sha256:")[0] for name in pinned] == [
            f"{repository}/{s}" for s in images
        ]
        for way_back in (["load", "all.tar"], ["pull", repository]):
            docker("rmi", "-f", new["id"])
            vo.run("image", *way_back)
            assert inspect(new["tag"])["Id"] == new["id"]
    finally:
        registry.terminate()
        registry.wait()
        docker("rmi", "-f", new["id"])
    (vo.folder / "cut.tar").write_bytes(b"x" * 2000)
    assert "cannot load" in vo.run("image", "load", "cut.tar", status=1).stderr


def test_a_base_that_the_engine_has_is_built_on_and_one_without_python_is_refused(vo, images):
    base = inspect(images["registry"]["id"])["Config"]["Labels"][
        "org.opencontainers.image.base.name"
    ]
    with derived(base, "RUN ln -sf /bin/false /usr/bin/python3") as broken:
        error = vo.run("image", "build", "registry", "--base", broken, status=1).stderr
    assert f"cannot use the base image {broken}: it has no `python3`" in error


def verdicts(vo, *names, status):
    trials = owned("org.tesela.site=trial")
    report = vo.run(
        "image", "validate", *names, "--junit", "out/junit.xml", "--json", status=status
    )
    assert owned("org.tesela.site=trial") == trials
    checks = json.loads(report.stdout)["checks"]
    cases = list(ElementTree.parse(vo.folder / "out/junit.xml").iter("testcase"))
    failed = {one["check"]: one["message"] for one in checks if one["state"] == "failed"}
    assert len(cases) == len(checks)
    assert [case.get("name") for case in cases if case.find("failure") is not None] == list(failed)
    return failed


def test_the_images_that_tesela_builds_pass(vo, images):
    assert verdicts(vo, status=0) == {}


def test_the_inspection_finds_each_fault(vo, images, tmp_path):
    (tmp_path / "context").mkdir()
    (tmp_path / "context/id").write_bytes(certificates.key_pem(certificates.new_key()))
    faults = [
        "USER root",
        "COPY id /tmp/id",
        "RUN rm -r /tmp/id /opt/tesela/lib/idna-* && touch /usr/bin/gcc",
        "HEALTHCHECK NONE",
    ]
    with derived(images["keyserver"]["id"], *faults, context=tmp_path / "context") as image:
        failed = verdicts(vo, image, status=1)
    assert "runs as root" in failed.pop("non-root user")
    assert "/tmp/id (layer" in failed.pop("no key material")
    assert failed.pop("SBOM matches").startswith("listed but not installed: idna ")
    assert "/usr/bin/gcc" in failed.pop("no compiler or orchestrator")
    assert list(failed) == ["health check"]


@pytest.mark.parametrize(
    ("service", "change", "check", "reason"),
    [
        pytest.param(
            "registry",
            f"rm {APP}/registry/membership.py",
            "starts and passes check",
            "No module named",
            marks=pytest.mark.long,
        ),
        (
            "storage",
            'sed -i \'s|records.disposable(CATALOGUE|Database.disposable(records.home / "/tmp/c"|; '
            f's|node.data, contexts|node.home / "/tmp", contexts|\' {APP}/storage/[cs]*.py',
            "data survives a restart",
            "lost in the restart: the image",
        ),
        pytest.param(
            "ontology",
            f"sed -i s/signal.SIGTERM/signal.SIGHUP/ {APP}/runtime/process.py",
            "stops cleanly on SIGTERM",
            "centre/ontology ended with 143",
            marks=pytest.mark.long,
        ),
        pytest.param(
            "link",
            "rm /opt/tesela/health.py",
            "starts and passes check",
            "fails at trial/link",
            marks=pytest.mark.long,
        ),
    ],
    ids=["missing module", "drops data", "dies on SIGTERM", "broken health check"],
)
@pytest.mark.long
def test_a_broken_image_fails_its_trial_for_the_right_reason(
    vo, images, service, change, check, reason
):
    with derived(images[service]["id"], "USER root", f"RUN {change}", "USER 10001") as image:
        failed = verdicts(vo, image, status=1)
    assert list(failed) == [check]
    assert reason in failed[check]


@pytest.mark.long
def test_a_cancelled_validation_leaves_nothing_and_no_old_report(vo, images):
    before, report = owned("org.tesela.site=trial"), vo.folder / "junit.xml"
    report.write_text("<passed/>")
    job = vo.spawn("image", "validate", images["ontology"]["id"], "--junit", report)
    eventually(lambda: owned("org.tesela.site=trial")[0] != before[0], 300)
    job.terminate()
    assert "Traceback" not in job.communicate()[1]
    assert (job.returncode, owned("org.tesela.site=trial"), report.read_text()) == (130, before, "")
