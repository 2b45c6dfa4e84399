"""The subcommands `controls`, `models` and `init`."""

from pathlib import Path

from engine.controls import CONTROLS, PRESETS
from engine.controls.control import Control
from engine.support.errors import InputError
from sweep.cli.output import command, show, show_table, suggest


def value_text(control: Control, value: float | None) -> str:
    """A control's value as it would be typed, or nothing for None."""
    return "" if value is None else control.typed(value)


def list_controls(with_experts: bool) -> None:
    """Print a table of the controls, with their defaults and meanings."""
    rows = [
        [
            name,
            f"expert {each.kind}" if each.expert else each.kind,
            value_text(each, each.default),
            value_text(each, each.classic),
            f"{each.meaning} Takes {each.domain}.",
        ]
        for name, each in CONTROLS.items()
        if (with_experts or not each.expert) and not each.retired
    ]
    show_table(["control", "kind", "default", "classic", "meaning"], rows)
    show(f"\nA preset sets many at once: preset={'|'.join(PRESETS)}.")
    if not with_experts:
        show("`slp-sweep controls --all` also lists the expert controls: constants of the method.")


def list_models() -> None:
    """Print a table of the built-in models."""
    from engine.library import CATALOGUE, GENERATED, PLANT, builtin

    rows = []
    for name, entry in CATALOGUE.items():
        model = builtin(name)
        optimum = f"{'max' if model.maximizing else 'min'} {entry.optimum:.10g}"
        rows.append(
            [f"builtin:{name}", len(model.variables), len(model.rows), optimum, entry.source]
        )
    show_table(["model", "variables", "rows", "optimum", "source"], rows)
    show(f"\nbuiltin:{GENERATED} generates a network, such as builtin:pooling-12-4-6-2-0.")
    show(f"builtin:{PLANT} generates a blending plan, such as builtin:plant-3-0-0.")


def write_starter(file: Path) -> None:
    """Write the starter spec to a file that does not exist yet."""
    try:
        with file.open("x", encoding="utf-8") as spec:
            spec.write(Path(__file__).with_name("starter.toml").read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{file}: not written ({error.strerror})") from None
    show(f"Wrote {file}.")
    suggest(f"put your models in it, and then {command('run', file, '--out', 'results')}.")
