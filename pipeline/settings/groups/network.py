"""Records and bits across hosts."""

from pathlib import Path

from pipeline.settings.option import SWITCH, Group, option, path, text


class Network(Group):
    title = "Network"

    publish: str | None = option(
        text("ADDRESS"), "Publish each record as JSON over ZeroMQ, such as tcp://127.0.0.1:5556."
    )
    publish_bits: str | None = option(
        text("ADDRESS"), "Run only source and limiter, and serve the bits to bits:ADDRESS."
    )
    curve_key: str | None = option(path(), "This end's secret key, from `keygen`.")
    curve_clients: str | None = option(
        path("PATH"), "Admit only this public key, or this folder's."
    )
    curve_server: str | None = option(
        path(),
        "The public key of the host that is connected to. `locate` takes a list, one for each.",
    )
    allow_insecure: bool = option(SWITCH, "Let ZeroMQ listen beyond loopback without CURVE.", False)

    @property
    def curve_servers(self) -> list[str]:
        if not (given := self.curve_server):
            return []
        return [given] if Path(given).exists() else given.split(",")
