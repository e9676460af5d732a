"""User agents that declare themselves robots, by the patterns of the `crawler-user-agents` package."""

from collections.abc import Callable, Iterable
from functools import cache

import re2
from crawleruseragents import CRAWLER_USER_AGENTS_DATA

_REMEMBERED_AGENTS = 16384
_LONGEST_AGENT = 512
_LIBRARY_TAG = "http-library"
# Browsers and devices that people use, and that one of the patterns takes for a robot of the same name.
_PEOPLE = re2.compile(rb"ViewSonic|SogouM(?:obileBrowser|SE)|SogouSearch")


@cache
def _searcher(libraries: bool) -> Callable[[bytes], object]:
    """RE2 tries all 1,500 patterns in one pass over the text, where `re` takes one pass for each."""
    patterns = [
        crawler["pattern"]
        for crawler in CRAWLER_USER_AGENTS_DATA
        if libraries or _LIBRARY_TAG not in crawler.get("tags", ())
    ]
    options = re2.Options()
    options.never_capture, options.max_mem = True, 32 << 20
    found = re2.Set.SearchSet(options)
    found.Add("|".join(patterns).encode())
    found.Compile()
    return found.Match  # type: ignore[no-any-return]


class Crawlers:
    """`allowed` are texts that exempt a user agent that holds one, in any letter case."""

    def __init__(self, allowed: Iterable[str] = ()) -> None:
        self._allowed = [text.lower() for text in allowed]
        self._any_robot, self._robot_in_app = _searcher(True), _searcher(False)
        self.people: set[str] = set()
        """User agents that were lately found not to be crawlers."""

    def declares(self, user_agent: str, in_app: bool) -> bool:
        """An app may send its HTTP library's name for a person; a web page's visitor never does."""
        text = user_agent[:_LONGEST_AGENT].encode()
        if self._any_robot(text) and not _PEOPLE.search(text):
            lower = user_agent.lower()
            if not any(allowed in lower for allowed in self._allowed):
                return not in_app or bool(self._robot_in_app(text))
        if len(self.people) >= _REMEMBERED_AGENTS:
            self.people.clear()
        if len(user_agent) <= _LONGEST_AGENT:
            self.people.add(user_agent)
        return False
