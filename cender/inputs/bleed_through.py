"""The bleed-through between channels that the user gave, or that their control animal shows."""

from collections.abc import Mapping

from cender.config import load_config
from cender.core.errors import CenderError
from cender.core.paths import as_path
from cender.inputs.provenance import find_manifest, trace_files
from cender.inputs.recording import list_channel_roles
from cender.io.tables import read_intensities
from cender.traces.bleed_through import Shares, estimate_share, require_separable
from cender.traces.settings import TraceSettings


def _find_roles(channels: Mapping[str, int], pair: tuple[int, int], owner: str) -> tuple[str, str]:
    roles = {channel: role for role, channel in channels.items()}
    if missing := [channel for channel in pair if channel not in roles]:
        raise CenderError(
            f"traces.bleed_through names channel {missing[0]}, which {owner} does not measure; "
            f"give it channels.others={missing}."
        )
    return roles[pair[0]], roles[pair[1]]


def _estimate_from_control(pair: tuple[int, int], settings: TraceSettings) -> float:
    control = settings.control
    assert control
    manifest = find_manifest(as_path(control))
    record = manifest.get("added", {}).get("extract", manifest)
    file = trace_files(as_path(control)).get("intensities")
    if file is None or "recording" not in record:
        raise CenderError(
            f"traces.control={control} has no intensities.csv from cender; give the folder that "
            "`cender run` wrote for the control animal."
        )
    channels = load_config({"channels": record["config"]["channels"]}).channels
    measured = list_channel_roles(channels, record["recording"]["shape"][1])
    roles = _find_roles(measured, pair, f"the run of {control}")
    intensities = read_intensities(file, without=("saturated", "flash", "blank"))
    for source, target, share in settings.bleed_through:
        if target == pair[1] and share != "auto":  # or its light would be counted twice
            other, _ = _find_roles(measured, (source, target), f"the run of {control}")
            intensities[f"{roles[1]}_signal"] -= share * intensities[f"{other}_signal"]
    return estimate_share(intensities, *roles, control)


def load_bleed_through(channels: Mapping[str, int], settings: TraceSettings) -> Shares:
    """Return the shares by the roles of the measured `channels`."""
    shares = {}
    for source, target, share in settings.bleed_through:
        roles = _find_roles(channels, (source, target), "this command")
        if share == "auto":
            share = _estimate_from_control((source, target), settings)
        shares[roles] = share
    require_separable(shares)
    return shares
