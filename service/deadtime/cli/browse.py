"""`deadtime browse`: lists an OPC UA server's nodes, in the spelling that a config takes."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from deadtime.cli.wording import printable, say, table
from deadtime.errors import UserError

if TYPE_CHECKING:
    from deadtime.fieldbus.settings import DeviceSettings

_MOST_NODES = 5000


def browse(
    server: Annotated[str, typer.Argument(help="An opc.tcp:// URL, or a config file.")],
    device: Annotated[
        str | None, typer.Argument(help="The config's device, with its security and login.")
    ] = None,
    node: Annotated[str | None, typer.Option(help="List what is below this node.")] = None,
    depth: Annotated[int, typer.Option(min=1, max=100, help="How many levels to list.")] = 6,
    save_certificate: Annotated[
        Path | None, typer.Option(help="Only store the server's certificate in this new file.")
    ] = None,
) -> None:
    """List an OPC UA server's nodes, with their types, rights and values."""
    import asyncio

    settings = _settings(server, device)
    if settings.protocol != "opcua":
        raise UserError(
            "a Modbus device cannot list its registers; take them from its manual, and try them "
            "with `deadtime check`"
        )
    asyncio.run(
        _save_certificate(settings, save_certificate)
        if save_certificate
        else _list_nodes(settings, node, depth)
    )


def _settings(server: str, device: str | None) -> "DeviceSettings":
    """Of a config only the one device is read, since its loops may be waiting for addresses."""
    from deadtime.config.service import ServiceSettings
    from deadtime.config.tables import DEVICE_ROLES
    from deadtime.fieldbus.settings import DeviceSettings
    from deadtime.schema import child, nearest, parse
    from deadtime.tomlfile import read_toml

    if "://" in server:
        if device:
            raise UserError("a device's name goes with a config file; with a URL, leave it out")
        return parse(DeviceSettings, {"url": server})
    if re.fullmatch(r"[\w.-]+:\d+|[\d.]{7,}", server) and not Path(server).exists():
        raise UserError(f"{server} is neither a URL nor a file; write opc.tcp://{server}")
    root = read_toml(Path(server))
    tables = root["devices"] if isinstance(root.get("devices"), dict) else {}
    if device is None and len(tables) == 1:
        (device,) = tables
    if not isinstance(tables.get(device), dict):
        cause = f"no device is named {device!r}" if device else "name a device after the file"
        raise UserError(printable(f"{server}: {cause}; {nearest(device or '', tables)}"))
    base = Path(server).absolute().parent
    service = parse(ServiceSettings, root.get("service", {}), "service").resolved(base)
    own = {key: value for key, value in tables[device].items() if key not in DEVICE_ROLES}
    return parse(DeviceSettings, own, child("devices", device)).resolved(base, service.state_dir)


async def _list_nodes(settings: "DeviceSettings", start: str | None, depth: int) -> None:
    from contextlib import aclosing

    from deadtime.fieldbus.opcua.browse import walk
    from deadtime.fieldbus.opcua.link import OpcUaLink

    link = OpcUaLink(settings)
    rows = [("NAME", "ADDRESS", "TYPE", "ACCESS", "VALUE")]
    await link.connect()
    try:
        async with aclosing(walk(link.session, start, depth)) as entries:
            async for e in entries:
                if len(rows) > _MOST_NODES:
                    break
                rows.append(("  " * e.depth + e.name, e.address, e.type, e.access, e.value))
    finally:
        await link.close()
    table(rows)
    if len(rows) > _MOST_NODES:
        say(f"stopped after {_MOST_NODES:,} nodes; narrow the list with --node or --depth")


async def _save_certificate(settings: "DeviceSettings", path: Path) -> None:
    from deadtime.fieldbus.opcua import certificates, handshake

    endpoints = await handshake.discover(settings)
    try:
        presented = next((e.ServerCertificate for e in endpoints if e.ServerCertificate), b"")
        certificate = certificates.chain_from_der(presented)[0]
    except ValueError:
        raise UserError(f"{settings.url} shows no certificate; turn its security on") from None
    _create(path, certificates.der(certificate))
    say(f"the server offers security {handshake.offers(endpoints)}")
    say(f"saved {path}: {certificates.describe(certificate)}")
    say("anyone on the network could have sent it: compare the thumbprint with the PLC's own")


def _create(path: Path, data: bytes) -> None:
    """Never over an old file: that would silently change which server is trusted."""
    try:
        with path.open("xb") as file:
            file.write(data)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}; give the path of a new file") from None
