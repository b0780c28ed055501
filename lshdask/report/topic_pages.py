"""The pages of `topics` and `compare`."""

import numpy as np

from lshdask.commands.compare.compare_facts import MovedKeysFacts, RegionsFacts
from lshdask.commands.topics.topics_facts import TopicsFacts
from lshdask.options import Location
from lshdask.report import plots
from lshdask.report.rendering import render
from lshdask.report.row_pages import shown_row
from lshdask.results.result import Result

_DRAWN_TOPICS = 25


def write_topics_page(result: Result, output: Location) -> None:
    largest = result.facts_as(TopicsFacts).topics[:_DRAWN_TOPICS]
    names = [each.about.typical[0].fields(result.facts).text for each in largest]
    sizes = [each.rows for each in largest]
    picture = plots.picture(plots.topic_sizes(names, sizes)) if largest else None
    render("topics.html", output, result, picture=picture, shown_row=shown_row)


def write_regions_page(result: Result, output: Location) -> None:
    own = result.facts_as(RegionsFacts)
    result.check_whole(own.region_count, ["topic", "change", "rows_before", "rows_after"])
    regions = result.take(np.arange(len(result)), None).to_pandas()
    names = {each.topic: each.about.typical[0].fields(result.facts).text for each in own.changed}
    picture = plots.picture(plots.before_and_after(regions, own.ratio, names))
    render("regions.html", output, result, picture=picture, shown_row=shown_row)


def write_moved_keys_page(result: Result, output: Location) -> None:
    own = result.facts_as(MovedKeysFacts)
    result.check_whole(own.common, ["overlap"])
    picture = plots.picture(plots.overlaps(result.numbers("overlap"), own.k))
    render("moved_keys.html", output, result, picture=picture)


PAGES = {
    "topics": write_topics_page,
    "compare": write_regions_page,
    "compare-by-key": write_moved_keys_page,
}
