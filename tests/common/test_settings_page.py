"""docs/settings.md holds every setting. Run this file with Python to write its tables again."""

from pathlib import Path

import pytest

from traforetto.common.settings import ServiceSettings, is_table
from traforetto.controller.settings import ControllerSettings
from traforetto.hub.settings import HubSettings
from traforetto.worker.settings import WorkerSettings

pytestmark = pytest.mark.quick


PAGE = Path(__file__).parents[2] / "docs/settings.md"
SECTIONS = {
    "All services": ServiceSettings,
    "Controller": ControllerSettings,
    "Worker": WorkerSettings,
    "Hub": HubSettings,
}


def row(name, field):
    default = field.default
    if field.is_required() or field.default_factory or default in (None, [], {}):
        shown = "required" if field.is_required() else ""
    else:
        shown = ", ".join(f"`{one}`" for one in (default if isinstance(default, list) else [default]))
    return f"| `{name}` | {shown} | {field.description} |\n"


def rendered():
    shared = {row(*each) for each in ServiceSettings.model_fields.items()}
    text = PAGE.read_text().partition("## All services")[0].rstrip() + "\n"
    for title, model in SECTIONS.items():
        rows = [row(name, field) for name, field in model.model_fields.items() if not is_table(model, name)]
        text += f"\n## {title}\n\n| Setting | Default | Meaning |\n|---|---|---|\n"
        text += "".join(one for one in rows if model is ServiceSettings or one not in shared)
    return text


def test_the_page_has_every_setting_as_it_is():
    assert PAGE.read_text() == rendered()


if __name__ == "__main__":
    PAGE.write_text(rendered())
