"""`vista submit`: run a command as a Ray job, with this code, its recipe and the access token."""

import asyncio
import glob
import os
import re
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

import aiohttp
import httpx
import yaml

from vista.config.load import PATHS, bundled_recipes, read_recipe
from vista.errors import VistaError
from vista.files import Location, scratch
from vista.platform.cluster.reach import ADVICE, marker_file
from vista.progress import QUIET, Progress
from vista.store.versioning.workspace import Workspace

_POLL_SECONDS = 0.5
_READS_FILES = ("run", "prepare", "train", "evaluate", "score", "recommend", "compare")
_TAKES_PATH = ("-w", "--workspace", "--out", "--test")
_TAKES_TEXT = ("--models", "--history", "--top", "--seen", "--where")
_RECIPE = "recipe.yaml"
_PASSWORD = re.compile(r"://[^/\s@]*(:[^\s]*)?@|[?&]password=")
_BEGUN = "vista-job-has-begun"
_PREAMBLE = re.compile(f"Runtime env is setting up|{_BEGUN}")


def submit(
    address: str,
    command: Sequence[str],
    write: Callable[[str], object],
    progress: Progress = QUIET,
    *,
    detach: bool = False,
    token_file: str | None = None,
) -> int:
    """Returns the job's exit status. Its output goes to `write` as it comes."""
    words, recipe, root = _portable(command)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch())))
        _bundle(folder, recipe)
        entrypoint = shlex.join(["python", "-m", "vista", *words])
        guard = "true"
        if root and Location.of(root).is_local:
            # The job would otherwise make a workspace of the same name on the head node.
            file = stack.enter_context(marker_file(Workspace.at(root)))
            refusal = shlex.quote(f"Error: the cluster cannot reach {root}. {ADVICE}")
            guard = f"test -e {shlex.quote(file.path)} || {{ echo {refusal}; exit 1; }}"
        # This line tells `--detach` that the job has begun.
        entrypoint = f"{guard}; echo {_BEGUN}; {entrypoint}"
        from ray.exceptions import AuthenticationError

        try:
            client = _client(address, token_file)
            job = client.submit_job(entrypoint=entrypoint, runtime_env={"working_dir": str(folder)})
            progress.say(f"Submitted job {job}.")
            # The marker file has to stay until the job has looked for it.
            status = _follow(client, job, write, detach=detach)
        except (OSError, RuntimeError, AuthenticationError, httpx.HTTPError) as error:
            raise VistaError(f"The cluster at {address}: {error}") from error
    if status is None:
        progress.say(f"It goes on running. To watch: ray job logs -f --address {address} {job}")
    return status or 0


def _portable(command: Sequence[str]) -> tuple[list[str], dict[str, Any] | None, str | None]:
    """The words with absolute paths, the recipe to send, and the workspace."""
    if not command or command[0] == "submit":
        raise VistaError("Give the command after `--`, such as: -- train -w s3://bucket/ws")
    words: list[str] = []
    for word in command[command[0] == "vista" :]:
        flag, equals, value = word.partition("=")
        if word[:2] in ("-w", "-c") and word[2:]:
            words += [word[:2], word[2:]]
        else:
            words += [flag, value] if word.startswith("--") and equals else [word]
    recipe, root, name, has_key = None, None, None, False
    for at in range(1, len(words)):
        flag, word = words[at - 1], words[at]
        if flag in ("-c", "--config"):
            name = word
        elif flag == "--set":
            key, _, value = word.partition("=")
            has_key |= key.strip().startswith("serve") and "api_key" in word
            if key in PATHS and value not in ("", "null"):
                words[at] = f"{key}={Location.of(value)}"
        elif flag in _TAKES_PATH:
            words[at] = Location.of(word).url
            root = words[at] if flag in ("-w", "--workspace") else root
        elif (words[0] in _READS_FILES and flag not in _TAKES_TEXT and glob.glob(word)) or (
            words[0] == "generate" and word.endswith((".csv", ".parquet"))
        ):
            words[at] = Location.of(word).url
    if name and name not in bundled_recipes():
        recipe = dict(read_recipe(name))
        has_key |= "api_key" in (recipe.get("serve") or {})
        for section, key in (path.split(".") for path in PATHS):
            if path := (recipe.get(section) or {}).get(key):
                recipe[section][key] = Location.of(path).url
        words[words.index(name)] = _RECIPE
    if has_key:
        raise VistaError(
            "A job's arguments and files are open to all on the cluster, so serve.api_key is not "
            "sent. Set VISTA_API_KEY in the environment of the cluster's nodes."
        )
    if _PASSWORD.search(" ".join([*words, yaml.safe_dump(recipe)])):
        raise VistaError(
            "A job's arguments and files are open to all on the cluster, and a URL here holds a "
            "password. Set VISTA_STORE_PASSWORD in the environment of the cluster's nodes."
        )
    return words, recipe, root


def _bundle(folder: Path, recipe: dict[str, Any] | None) -> None:
    ignore = shutil.ignore_patterns("__pycache__", "configs")
    shutil.copytree(Path(__file__).parents[2], folder / "vista", ignore=ignore)
    (folder / "vista" / "configs").mkdir()
    for file in bundled_recipes().values():
        shutil.copy(file, folder / "vista" / "configs")
    if recipe is not None:
        (folder / _RECIPE).write_text(yaml.safe_dump(recipe))


def _client(address: str, token_file: str | None) -> Any:
    if not address.startswith(("http://", "https://")):
        raise VistaError(
            f"--address {address}: give the dashboard's URL, such as http://HEAD:8265."
        )
    token = None if token_file else os.environ.get("RAY_AUTH_TOKEN")
    named = token_file or os.environ.get("RAY_AUTH_TOKEN_PATH")
    file = Path(named or Path.home() / ".ray" / "auth_token")
    if not token and (named or file.is_file()):
        token = file.read_text().strip()
    from ray.job_submission import JobSubmissionClient

    from vista.platform.cluster.connect import environment, log_to_file

    log_to_file("ray", "ray.dashboard.modules.dashboard_sdk")
    # The client would take these variables over the address that it is given.
    with environment({"RAY_ADDRESS": address, "RAY_API_SERVER_ADDRESS": address}):
        headers = {"Authorization": f"Bearer {token}"} if token else None
        client = JobSubmissionClient(address, headers=headers)
    _check_version(address, headers)
    return client


def _check_version(address: str, headers: dict[str, str] | None) -> None:
    """The job is this code, which is written for one minor release of Ray."""
    reply = httpx.get(f"{address.rstrip('/')}/api/version", headers=headers, timeout=60)
    theirs = reply.raise_for_status().json()["ray_version"]
    ours = version("ray").split(".")[:2]
    if theirs.split(".")[:2] != ours:
        raise VistaError(
            f"The cluster at {address} runs Ray {theirs}, and this VISTA needs Ray "
            f"{'.'.join(ours)}. Start its nodes from an image or environment with that version."
        )


def _follow(client: Any, job: str, write: Callable[[str], object], detach: bool) -> int | None:
    """The exit status, or None if the job was left running."""

    async def relay() -> bool:
        async for text in client.tail_job_logs(job):
            lines = text.splitlines(True)
            write("".join(line for line in lines if not _PREAMBLE.search(line)))
            if detach and f"{_BEGUN}\n" in lines:
                return False
        return True

    try:
        try:
            if not asyncio.run(relay()):
                return None
        except (aiohttp.ClientError, RuntimeError) as error:  # The second is a broken socket.
            write(f"The job's output has broken off ({error}). Waiting for its end.\n")
        while not (info := client.get_job_info(job)).status.is_terminal():
            time.sleep(_POLL_SECONDS)
    except (KeyboardInterrupt, SystemExit):
        client.stop_job(job)
        raise
    if info.status == "SUCCEEDED":
        return 0
    if info.driver_exit_code is None:
        raise VistaError(f"Job {job} {info.status.lower()}: {info.message}")
    return info.driver_exit_code if info.driver_exit_code > 0 else 128 - info.driver_exit_code
