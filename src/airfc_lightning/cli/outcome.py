"""The closing summary of a run."""

from pathlib import Path

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.reports.records import Metrics
from airfc_lightning.runs.evaluation import Outcome
from airfc_lightning.units import to_db

# Each line's name, the metric that it needs, and its text.
_CLASSIFIER_LINES = {
    "accuracy": ("test/accuracy", "{test/accuracy:.2%} on {test/samples:,} test samples of {data}"),
    "teacher": ("teacher/accuracy", "{teacher/accuracy:.2%} when computed digitally"),
}
_LINK_LINES = {
    "sum error": (
        "emulation/sum_error",
        "{emulation/sum_error:.4g} = weight {emulation/weight_error:.4g} + noise "
        "{emulation/noise_error:.4g}, mean of {emulation/realisations} realisations",
    ),
    "Shannon's limit": (
        "emulation/shannon_limit",
        "{emulation/shannon_limit:.4g}, the least sum error of any scheme on this H",
    ),
    "relative error": (
        "emulation/relative_error",
        "{emulation/relative_error:.2%} of ‖W‖² = {teacher/weight_energy:.4g}",
    ),
    "coded link": (
        "coded/bits",
        "{coded/bits:.4g} bits a channel use, assumed to arrive without error",
    ),
    "power lost": ("link/loss_db", "{link/loss_db:.1f} dB, radiated over received"),
    "arithmetic": (
        "cost/digital_macs",
        "{cost/digital_macs:,.0f} real multiplications a sample in the transceivers, in place of "
        "{cost/replaced_macs:,.0f}",
    ),
}
_OUR_METRICS = ("data", "link/", "cost/", "coded/", "emulation/", "teacher/weight_energy")


def print_outcome(settings: RunSettings, outcome: Outcome, folder: Path) -> None:
    """Print the results, what the link radiated, and where the files are."""
    metrics, templates, lines = outcome.metrics, _CLASSIFIER_LINES | _LINK_LINES, {}
    if settings.module.target or "test/accuracy" not in metrics:
        own = {name: value for name, value in metrics.items() if not name.startswith(_OUR_METRICS)}
        templates, lines = _LINK_LINES, {name: f"{float(own[name]):.4g}" for name in own}
    lines |= {
        name: template.format_map(metrics)
        for name, (needs, template) in templates.items()
        if needs in metrics
    }
    if (power := metrics.get("link/radiated_power")) is not None:
        per_batch = settings.link.budget == "per_batch" and not outcome.is_converted
        lines["radiated power"] = (
            f"{power:.4g} ({to_db(power):.1f} dB) a channel use; "
            f"P is {settings.link.P_max_db:g} dB a {'batch' if per_batch else 'channel use'}"
        )
        if power:
            peak = metrics["link/peak_power"] / power
            lines["radiated power"] += f"; the peak is {peak:.3g} times the mean"
    if "cost/energy" in metrics:
        lines["cost"] = _cost_line(metrics)
    if spent := [own for name, own in metrics.items() if name.startswith("link/stage_power_")]:
        levels = ", ".join(f"{to_db(own):.1f} dB" for own in spent)
        lines["stages radiated"] = f"{levels} a channel use"
    if outcome.channel:
        lines["channel"] = outcome.channel
    if outcome.layers:
        print(f"\n{outcome.layers}")
    print_summary(lines | outcome.notes | outcome.whereabouts | {"folder": pasteable(folder)})


def _cost_line(metrics: Metrics) -> str:
    uses, training = metrics["cost/channel_uses"], metrics.get("cost/training_uses")
    trained = "uncounted" if training is None else f"{training:,}"
    return (
        f"{uses:g} channel use{'s' * (uses != 1)} and an energy of "
        f"{metrics['cost/energy']:.4g} a sample; {metrics.get('cost/pilot_uses', 0):,} pilots a "
        f"realisation; {trained} uses in training"
    )
