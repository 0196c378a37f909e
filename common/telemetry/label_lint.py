"""Finds metric labels whose values could grow without bound, or could name a sandbox, a client or an image."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from traforetto.common.api.models import StartType, Virtualization

MAX_IMAGE_FAMILIES = 20

_CODE = r"[a-z][a-z0-9_]{0,39}"
# For each label: the form of a value, and how many values one worker may give it.
LABELS = {
    "worker_id": (r"[0-9a-f]{32}", 1),
    "virtualization": ("|".join(get_args(Virtualization)), len(get_args(Virtualization))),
    "cpu": (r"\d{1,6}", 1024),
    "start_type": ("|".join(get_args(StartType)), len(get_args(StartType))),
    "result": (_CODE, 50),
    "status_code": (r"[1-5]\d\d", 50),
    "reason": (_CODE, 50),
    "image_family": (r"[a-z0-9_-]{1,32}", MAX_IMAGE_FAMILIES + 1),  # and "other"
}

Series = tuple[str, Mapping[str, str]]


def series_in(page: str) -> Iterator[Series]:
    """The series of a /metrics page. Raises ValueError if it is not Prometheus text."""
    from prometheus_client.parser import text_string_to_metric_families

    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            bucket_bound = "le" if family.type == "histogram" else None
            yield family.name, {name: value for name, value in sample.labels.items() if name != bucket_bound}


def problems_in(series: Iterable[Series]) -> list[str]:
    """One message for each metric and label at fault."""
    problems: dict[tuple[str, str], str] = {}
    seen: defaultdict[tuple[str, str, str | None], set[str]] = defaultdict(set)
    for metric, labels in series:
        for label, value in labels.items():
            if label not in LABELS:
                problems[metric, label] = f"is not one of {', '.join(LABELS)}"
            elif value:  # to Prometheus, an empty value is no label
                form, max_values = LABELS[label]
                values = seen[metric, label, labels.get("worker_id")]
                values.add(value)
                if not re.fullmatch(form, value):
                    problems[metric, label] = f"has the value {value[:80]!r}, which does not match {form}"
                elif len(values) > max_values:
                    problems[metric, label] = f"has more than {max_values} values"
    return [f"{metric}: the label {label} {problem}" for (metric, label), problem in problems.items()]
