"""What all pages share. Each is one HTML file that needs nothing else."""

import json

import jinja2
import numpy as np

from lshdask.commands.summaries import describe_result, own_facts
from lshdask.errors import printable
from lshdask.files import replacing
from lshdask.options import Location
from lshdask.progress import duration
from lshdask.results.result import Result
from lshdask.results.tokens import readable

_LONGEST = 200  # characters of a key


def render(template: str, output: Location, result: Result, **content: object) -> None:
    """Write a template that extends `base.html`.

    It gets the result's `facts`, its command's `own`, and the `content`.
    """
    facts, own = result.facts, own_facts(result)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters |= {"key": key_text, "number": _number, "duration": duration}
    templates.filters |= {"percent": _percent, "sentence": _sentence}
    templates.filters |= {"distance": facts.distance_text, "short_distance": facts.short_distance}
    templates.filters["token"] = lambda key: key_text(readable(key, facts.tokens))
    # The method's raw parameters have their values as `info --json` prints them.
    parameters = [(name, json.dumps(value)) for name, value in facts.parameters.items()]
    shared = {"facts": facts, "own": own, "made": describe_result(result), "parameters": parameters}
    text = templates.get_template(template).render(shared | content)
    with replacing(output) as file:
        file.write(text.encode(errors="replace"))


def key_text(key: str) -> str:
    return printable(key if len(key) <= _LONGEST else key[:_LONGEST] + "…")


def _number(value: float | None) -> str:
    return "–" if value is None or np.isnan(value) else f"{value:,.0f}"


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.1%}"


def _sentence(text: str) -> str:
    return printable(text[:1].upper() + text[1:])
