"""Running many searches side by side, so that their likelihoods are evaluated as one batch.

A search is a coroutine, written as if it ran alone. Where it awaits ``asked``, it pauses until all
the others have asked too. So a search joins the batch when it begins, and leaves it when it ends.
"""

from __future__ import annotations

import types
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterable
from typing import Any, TypeVar

T = TypeVar("T")
Search = Coroutine[Any, Any, T]


@types.coroutine
def asked(request: Any) -> Generator[list[Any], list[Any], Any]:
    """The answer to one request."""
    (answer,) = yield [request]
    return answer


@types.coroutine
def together(searches: Iterable[Search[T]]) -> Generator[list[Any], list[Any], list[T]]:
    """The results of searches that run side by side."""
    running = dict(enumerate(searches))
    results: list[Any] = [None] * len(running)
    answers: dict[int, Any] = dict.fromkeys(running)
    try:
        while True:
            requests = {}
            for number, own in answers.items():
                try:
                    requests[number] = running[number].send(own)
                except StopIteration as end:
                    results[number] = end.value
            if not requests:
                return results
            found = iter((yield [request for own in requests.values() for request in own]))
            answers = {number: [next(found) for _ in own] for number, own in requests.items()}
    finally:  # after an error, Python would warn of each search that has not begun
        for search in running.values():
            search.close()


def run(job: Awaitable[T], answer: Callable[[list[Any]], list[Any]]) -> T:
    """The job's result, with each round of its requests given to ``answer``."""

    async def whole() -> T:
        return await job

    search, answers = whole(), None
    while True:
        try:
            requests = search.send(answers)
        except StopIteration as end:
            return end.value
        answers = answer(requests)
