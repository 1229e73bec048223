"""Set VISTA_TEST_CRDS to a folder with KubeRay's `rayjobs.yaml.gz` and so on, to check schemas."""

import copy
import gzip
import inspect
import os
import shlex
from pathlib import Path

import jsonschema
import pytest
import typer.main
import yaml
from ray.serve.schema import ServeDeploySchema

from vista.cli.main import app
from vista.config.load import load_config

FOLDER = Path(__file__).parents[1] / "configs" / "cluster"


def read(name):
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_text())


def as_the_api_server_sees(value, schema):
    """Fill in the value's defaults, and close the schema to unknown fields."""
    if isinstance(value, list):
        for each in value:
            as_the_api_server_sees(each, schema.get("items", {}))
    elif isinstance(value, dict) and "properties" in schema:
        schema["additionalProperties"] = False
        for name, inner in schema["properties"].items():
            if "default" in inner:
                value.setdefault(name, inner["default"])
            as_the_api_server_sees(value.get(name), inner)


@pytest.mark.skipif("VISTA_TEST_CRDS" not in os.environ, reason="VISTA_TEST_CRDS is not set")
@pytest.mark.parametrize("name", ["rayjob", "raycronjob", "rayservice"])
def test_a_manifest_fits_kuberays_schema(name):
    manifest = read(name)
    crd = yaml.load(
        gzip.decompress(Path(os.environ["VISTA_TEST_CRDS"], f"{name}s.yaml.gz").read_bytes()),
        yaml.CSafeLoader,
    )
    assert manifest["kind"] == crd["spec"]["names"]["kind"]
    versions = {f"{crd['spec']['group']}/{each['name']}": each for each in crd["spec"]["versions"]}
    schema = versions[manifest["apiVersion"]]["schema"]["openAPIV3Schema"]
    as_the_api_server_sees(manifest, schema)
    jsonschema.Draft4Validator(schema).validate(manifest)
    misspelled = copy.deepcopy(manifest)
    misspelled["spec"]["entrypiont"] = ""
    assert not jsonschema.Draft4Validator(schema).is_valid(misspelled)


def test_the_jobs_commands_parse():
    group = typer.main.get_command(app)
    for job in (read("rayjob")["spec"], read("raycronjob")["spec"]["jobTemplate"]):
        _, name, *words = shlex.split(job["entrypoint"])
        options = group.commands[name].make_context(name, words).params
        assert options["root"].startswith("s3://")
        load_config(overrides=options["overrides"] or ())


def test_the_serve_configs_fit_ray_serves_schema():
    for config in (read("serve"), yaml.safe_load(read("rayservice")["spec"]["serveConfigV2"])):
        (application,) = ServeDeploySchema.model_validate(config).applications
        assert load_config(overrides=application.args["set"]).serve.model_fields_set


def test_a_serving_pod_asks_for_disk_where_its_snapshot_is_copied():
    (group,) = read("rayservice")["spec"]["rayClusterConfig"]["workerGroupSpecs"]
    pod = group["template"]["spec"]
    (container,) = pod["containers"]
    (mount,) = (each for each in container["volumeMounts"] if each["mountPath"] == "/tmp")
    assert {"name": mount["name"], "emptyDir": {}} in pod["volumes"]  # On disk, and not in memory.
    requests, limits = (container["resources"][key] for key in ("requests", "limits"))
    assert requests["ephemeral-storage"] == limits["ephemeral-storage"]


def test_the_image_finds_a_driver_that_is_mounted_as_gke_mounts_it(tmp_path, monkeypatch):
    from triton.backends.nvidia import driver

    lines = (FOLDER.parents[1] / "Dockerfile").read_text().splitlines()
    env = dict(w.split("=") for line in lines if line.startswith("ENV ") for w in line.split()[1:])
    (mounted := tmp_path / "usr/local/nvidia/lib64").mkdir(parents=True)
    (mounted / "libcuda.so.1").touch()
    folders = (f"{tmp_path}{each}" for each in env["LD_LIBRARY_PATH"].split(":"))
    monkeypatch.setenv("LD_LIBRARY_PATH", ":".join(folders))
    monkeypatch.setattr(driver.subprocess, "check_output", lambda _: b"")  # Not in ldconfig's list.
    assert inspect.unwrap(driver.libcuda_dirs)() == [str(mounted)]
    assert "/usr/local/nvidia/bin" in env["PATH"].split(":")
