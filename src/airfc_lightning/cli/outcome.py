"""The closing summary of a run."""

from pathlib import Path

from airfc_lightning.cli.cost_lines import cost_lines
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.runs.evaluation import Outcome

# Each line's name, the metric that it needs, and its text.
_CLASSIFIER_LINES = {
    "accuracy": ("test/accuracy", "{test/accuracy:.2%} on {test/samples:,} test samples of {data}"),
    "teacher": ("teacher/accuracy", "{teacher/accuracy:.2%} when computed digitally"),
}
_LINK_LINES = {
    "sum error": (
        "emulation/sum_error",
        "{emulation/sum_error:.4g} = weight {emulation/weight_error:.4g} + noise "
        "{emulation/noise_error:.4g}, mean of {emulation/realisations} solutions",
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
    "set-up": ("adaptive/seconds", "{adaptive/seconds:.3f} s for each new channel, with no data"),
    "pool": ("adaptive/pool_seconds", "{adaptive/pool_seconds:.1f} s to solve, once"),
    "power lost": ("link/loss_db", "{link/loss_db:.1f} dB, radiated over received"),
}
_OUR_METRICS = (
    "data",
    "link/",
    "cost/",
    "adaptive/",
    "coded/",
    "emulation/",
    "teacher/weight_energy",
)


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
    if "accuracy" in lines and "test/accuracy_ci" in metrics:
        lines["accuracy"] = lines["accuracy"].replace(
            "%", f" ± {metrics['test/accuracy_ci']:.2%}", 1
        )
    lines |= cost_lines(settings, metrics, outcome.is_converted) | _fairness(settings)
    if outcome.channel:
        lines["channel"] = outcome.channel
    if outcome.layers:
        print(f"\n{outcome.layers}")
    print_summary(lines | outcome.notes | outcome.whereabouts | {"folder": pasteable(folder)})


def _fairness(settings: RunSettings) -> dict[str, str]:
    """What would make a comparison with another run unfair."""
    lines = {}
    if settings.own_model is None and settings.network.mixer is None:
        lines["depth"] = (
            "this network has a digital mixer layer, which digital, emulated and coded ones lack"
            if settings.traits.has_mixer
            else "this network lacks the digital mixer layer of those trained through a link"
        ) + "; to compare them, set network.mixer alike"
    if settings.own_model is None and settings.traits.has_link and settings.link.transmitters > 1:
        lines["not sensors"] = (
            "the paper's network mixes the whole image before the link, so these transmitters are "
            "not a set of separate sensors; examples/sensors.py has such a set"
        )
    is_unblocked = settings.channel.options.get("direct_db", 0) is None
    if (
        is_unblocked
        and settings.traits.has_link
        and settings.medium.target.endswith(".DirectMedium")
    ):
        lines["direct path"] = (
            "medium=direct opens the path that is blocked beside a surface, so it is another "
            "channel; the control without a surface is ris=none"
        )
    return lines
