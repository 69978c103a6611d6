"""What can be said of the recipes without a container engine."""

import json
import re
from importlib.metadata import distribution

import pytest
import yaml
from jsonschema import Draft7Validator
from recipes import DEPLOY, require, run

CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


def load(path):
    # Through JSON, so that aliases become copies.
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return json.loads(json.dumps(yaml.load(path.read_text(), loader)))


def strict(schema):
    """A CRD's schema that refuses the unknown fields which Kubernetes would silently drop."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: strict(part) for name, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = strict(schema["items"])
    return schema


def complaints(resource):
    file = distribution("dask-kubernetes").locate_file(f"{CRDS}/{resource['kind'].lower()}.yaml")
    crd = load(file)["spec"]
    schemas = {
        f"{crd['group']}/{v['name']}": v["schema"]["openAPIV3Schema"] for v in crd["versions"]
    }
    schema = strict(schemas[resource["apiVersion"]]["properties"]["spec"])
    return [error.message for error in Draft7Validator(schema).iter_errors(resource["spec"])]


@pytest.fixture
def job():
    return load(DEPLOY / "kubernetes/daskjob.yaml")


def test_the_daskjob_and_its_cluster_fit_the_operators_schemas(job):
    assert complaints(job) == []
    assert complaints(job | {"kind": "DaskCluster", "spec": job["spec"]["cluster"]["spec"]}) == []


def test_the_schema_finds_a_misspelt_field_and_a_wrong_type(job):
    worker = job["spec"]["cluster"]["spec"]["worker"]
    worker["spec"]["containers"][0]["volumeMount"] = []
    worker["replicas"] = "four"
    assert len(complaints(job)) == 2


def test_the_shared_volume_lines_fit_the_schema_too(tmp_path):
    text = (DEPLOY / "kubernetes/daskjob.yaml").read_text()
    (tmp_path / "job.yaml").write_text(text.replace("# - { name: data", "- { name: data"))
    job = load(tmp_path / "job.yaml")
    assert complaints(job) == []
    pod = job["spec"]["cluster"]["spec"]["worker"]["spec"]
    mounted = [mount["name"] for mount in pod["containers"][0]["volumeMounts"]]
    assert mounted == [volume["name"] for volume in pod["volumes"]] == ["tls", "data"]


def test_the_daskjob_names_its_own_unpublished_scheduler(job):
    name, cluster = job["metadata"]["name"], job["spec"]["cluster"]["spec"]
    service = cluster["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"]["dask.org/cluster-name"] == name
    (port,) = service["ports"]
    address = {"name": "DASK_SCHEDULER_ADDRESS", "value": f"tls://{name}-scheduler:{port['port']}"}
    for pod in (job["spec"]["job"]["spec"], cluster["worker"]["spec"]):
        assert address in pod["containers"][0]["env"]


def test_the_compose_file_is_valid_and_publishes_nothing():
    file = DEPLOY / "servers/compose.yaml"
    run(["check-jsonschema", "--builtin-schema=vendor.compose-spec", file])
    compose = load(file)
    assert compose["networks"]["cluster"]["internal"]
    for service in compose["services"].values():
        assert "ports" not in service
        assert service["networks"] == ["cluster"]


def test_the_image_copies_files_that_exist_and_drops_root():
    text = (DEPLOY / "servers/Dockerfile").read_text()
    copied = " ".join(re.findall(r"^COPY (.*) \S+$", text, re.MULTILINE)).split()
    let_in = re.findall("^!(.*)", (DEPLOY / "servers/Dockerfile.dockerignore").read_text(), re.M)
    assert copied == let_in
    assert all((DEPLOY.parent / name).exists() for name in copied)
    assert int(re.findall(r"^USER (\d+)", text, re.MULTILINE)[-1]) > 0


def test_the_shell_scripts_pass_shellcheck():
    require("shellcheck")
    run(["shellcheck", DEPLOY / "make-certificates.sh", DEPLOY / "slurm/fit.sbatch"])
