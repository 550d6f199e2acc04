"""Opens a Weights & Biases run where the user's own W&B settings say. It never prompts."""

import logging
import netrc
import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from airfc_lightning.errors import first_line
from airfc_lightning.reports.records import finite_json

logger = logging.getLogger(__name__)

DEFAULT_PROJECT = "airfc-lightning"


@dataclass(frozen=True)
class Destination:
    """Where runs go in W&B."""

    project: str
    entity: str | None = None
    group: str | None = None
    offline: bool = False


@dataclass(frozen=True)
class RunRequest:
    """A run to open.

    Attributes:
        run_id: an earlier run to continue.
        alone: it is the command's only run, so ``WANDB_RUN_ID`` and its like are meant for it.
    """

    destination: Destination
    folder: Path
    name: str
    kind: str
    config: Mapping[str, Any]
    run_id: str | None = None
    alone: bool = True

    def open(self) -> Any:
        """A run of its own, whatever others the process has; offline if it cannot be online."""
        import wandb

        self.folder.mkdir(parents=True, exist_ok=True)
        mode, key = self._mode(), None
        if mode not in ("offline", "disabled"):
            key = _setting("WANDB_API_KEY", "api_key") or _stored_key(_server())
            if not key and not _setting("WANDB_IDENTITY_TOKEN_FILE", "identity_token_file"):
                mode = "offline"
        if mode == "disabled":
            return self._start_disabled()
        try:
            run = self._start(mode, key, self._wanted_id())
        except wandb.Error as error:
            if mode == "offline":
                raise
            logger.warning(
                "W&B cannot be reached (%s), so this run logs offline.", first_line(error)
            )
            # W&B's client holds on to the id of the attempt that failed.
            run = self._start("offline", key=None, run_id=None)
        run.define_metric("epoch")
        run.define_metric("train/*", step_metric="epoch")
        run.define_metric("val/*", step_metric="epoch")
        return run

    def _mode(self) -> str:
        mode = _setting("WANDB_MODE", "mode") or "online"
        if mode != "disabled" and (self.destination.offline or mode == "dryrun"):
            return "offline"
        return mode

    def _wanted_id(self) -> str | None:
        import wandb

        named = self._own("WANDB_RUN_ID", "run_id")
        is_the_users = wandb.run is not None and wandb.run.id == named
        return self.run_id or (None if is_the_users else named)

    def _start_disabled(self) -> Any:
        import wandb

        # A disabled run takes over `wandb.run`, `wandb.log` and the rest, despite "create_new".
        before = dict(vars(wandb))
        run = self._start("disabled", key=None, run_id=None)
        vars(wandb).update(before)
        return run

    def _start(self, mode: Any, key: str | None, run_id: str | None) -> Any:
        import wandb

        project = self.destination.project
        if project == DEFAULT_PROJECT:
            project = _setting("WANDB_PROJECT", "project") or project
        # Offline, W&B warns that it cannot resume. WANDB_RESUME goes with WANDB_RUN_ID only.
        resumes = mode != "offline" and (self.run_id or not run_id)
        return wandb.init(
            project=project,
            entity=self.destination.entity,
            group=self.destination.group,
            id=run_id or secrets.token_hex(6),
            resume="allow" if resumes else None,
            name=self._own("WANDB_NAME", "run_name") or self.name,
            job_type=self._own("WANDB_JOB_TYPE", "run_job_type") or self.kind,
            config=finite_json(self.config),
            dir=self.folder,
            mode=mode,
            reinit="create_new",
            settings=wandb.Settings(
                silent=True, console="off", init_timeout=30, base_url=_server(), api_key=key
            ),
        )

    def _own(self, variable: str, name: str) -> str | None:
        return _setting(variable, name) if self.alone else None


def _setting(variable: str, name: str) -> str | None:
    """The environment as it is now; else what W&B read, once, from it and its settings files."""
    import wandb

    return os.environ.get(variable) or getattr(wandb.setup().settings, name, None)


def _server() -> str:
    return str(_setting("WANDB_BASE_URL", "base_url"))


def _stored_key(server: str) -> str | None:
    """What ``wandb login`` saved for this server. Older clients left the port out."""
    address = urlsplit(server)
    paths = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    for path in paths:
        try:
            hosts = netrc.netrc(Path(path).expanduser()).hosts
        except (OSError, netrc.NetrcParseError):
            continue
        if entry := hosts.get(address.netloc) or hosts.get(address.hostname or ""):
            return entry[2]
    return None
