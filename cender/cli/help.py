"""The text of --help."""

import re
from collections.abc import Sequence

from cender.core.paths import CONF
from cender.verbs._catalogue import CONFIG, VERBS


def format_overview() -> str:
    verbs = "\n".join(f"  {name:12} {verb.summary}" for name, verb in VERBS.items())
    return (
        "Neurons, identities and activity traces from whole-brain recordings of C. elegans.\n\n"
        f"Usage: cender COMMAND key=value ...\n\n{verbs}\n\n"
        "Example: cender demo\nEach command has its own --help."
    )


def _read_defaults(section: str, methods: dict[str, str]) -> str:
    """Return a section of conf/ as it is written, comments included."""
    if section == "preset":
        return "preset: default # or paper, the published method; a model brings its own"
    if section == "experiment":
        names = sorted(file.stem for file in (CONF / section).glob("*.yaml"))
        return f"experiment: null # or one of the paper's trainings: {', '.join(names)}"
    name = f"{section}/{methods[section]}" if section in methods else section
    if (file := CONF / f"{name}.yaml").exists():
        lines = [line for line in file.read_text("utf-8").splitlines() if line and "@" not in line]
        return "\n  ".join([f"{section}:", *lines])
    text = "".join((CONF / name).read_text("utf-8") for name in ("config.yaml", "export.yaml"))
    return re.findall(rf"^{section}:.*(?:\n .*)*", text, re.MULTILINE)[0]


def _find_methods(words: Sequence[str]) -> dict[str, str]:
    from cender.core.methods import METHOD_PACKAGES, default_method, find_methods  # slow to import

    methods = {}
    for group in METHOD_PACKAGES:
        named = (m for m in find_methods(group) if {f"{group}={m}", f"{group}.name={m}"} & {*words})
        methods[group] = next(named, default_method(group))
    return methods


def format_verb_help(name: str, words: Sequence[str]) -> str:
    """Describe a verb, with the settings of the detector and tracker that `words` name."""
    verb, methods = VERBS[name], _find_methods(words)
    paths = [f"  {key + '=':11}{meaning}" for key, meaning in verb.required.items()]
    paths += [f"  {f'[{key}=]':11}{meaning}" for key, meaning in (verb.optional | CONFIG).items()]
    sections = ["experiment"] * (name == "train") + [*verb.settings]
    return "\n\n".join(
        [
            verb.summary,
            f"Example: cender {name} {verb.example}",
            "\n".join(paths),
            "Settings and their defaults. Lengths are µm. Join levels with a dot "
            "(channels.reference=1).\nWith -m, a,b,c runs each value into a numbered folder "
            "(docs/sweeps.md).\n--cfg job prints the settings that a command would use "
            "(docs/config.md).",
            "\n".join(_read_defaults(section, methods) for section in sections),
        ]
    )
