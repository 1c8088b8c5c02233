"""The state folder of a cluster: all that another process needs to find it."""

import json
import sys
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import quote

from hack.cluster.api import Api
from hack.cluster.processes import Processes

SERVICE_RANGE = "10.96.0.0/16"
FIRST_SERVICE_ADDRESS = "10.96.0.1"


@dataclass(frozen=True)
class Settings:
    host: str
    api_port: int
    etcd_port: int
    etcd_peer_port: int
    proxy_port: int | None = None
    durable: bool = False
    """Whether etcd syncs each write to disk, as it does in production."""


class State:
    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder).resolve()
        self.pki = self.folder / "pki"
        self.bin = self.folder / "bin"
        self.kubeconfig = self.folder / "kubeconfig"
        self.settings_file = self.folder / "settings.json"
        self.processes = Processes(self.folder)

    @cached_property
    def settings(self) -> Settings:
        return Settings(**json.loads(self.settings_file.read_text()))

    def save(self, settings: Settings) -> None:
        self.settings_file.write_text(json.dumps(asdict(settings)))
        self.settings = settings
        vars(self).pop("api", None)

    @property
    def server(self) -> str:
        return f"https://{self.settings.host}:{self.settings.api_port}"

    @cached_property
    def api(self) -> Api:
        """A client with every right."""
        return self.api_for(None)

    def api_for(self, token: str | None) -> Api:
        return Api(self.settings.host, self.settings.api_port, self.pki, token)

    def load_image(self, image: str, commands: Path) -> None:
        """Make pods with this image run the commands in that folder, instead of the checkout's."""
        link = self._image_link(image)
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(commands)

    def commands_of(self, image: str) -> Path:
        link = self._image_link(image)
        return link.readlink() if link.is_symlink() else Path(sys.executable).parent

    def _image_link(self, image: str) -> Path:
        return self.folder / "images" / quote(image, safe="")

    def pod_folder(self, namespace: str, name: str) -> Path:
        return self.folder / "pods" / pod_process_name(namespace, name)


def pod_process_name(namespace: str, name: str) -> str:
    return f"pod_{namespace}_{name}"
