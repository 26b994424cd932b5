"""Running the presolves of many problems side by side, so that their like steps form batches.

A presolve is a generator. It yields the calls that it needs, and is sent their results. So it reads
as the code for one problem, while a thousand small problems share each call.
"""

from collections.abc import Callable, Generator, Hashable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxbilevel._model.errors import BilevelError
from jaxbilevel._runtime.policy import grouped

T = TypeVar("T")
Arrays = tuple[np.ndarray, ...]


class Call(NamedTuple):
    """`function` takes each argument with one more axis in front, and so gives its results."""

    function: Callable[..., Arrays]
    arguments: Arrays


Steps = Generator[list[Call], list[Arrays], T]


def run_together(jobs: Sequence[Steps[T]]) -> list[T | BilevelError]:
    """The result of each job, or the error that ended it."""
    results: dict[int, T | BilevelError] = {}
    replies: dict[int, list[Arrays] | None] = dict.fromkeys(range(len(jobs)))
    while replies:
        requests = {}
        for i, reply in replies.items():
            try:
                requests[i] = next(jobs[i]) if reply is None else jobs[i].send(reply)
            except StopIteration as end:
                results[i] = end.value
            except BilevelError as error:
                results[i] = error
        answers = iter(_answers([call for calls in requests.values() for call in calls]))
        replies = {i: [next(answers) for _ in calls] for i, calls in requests.items()}
        for i, reply in list(replies.items()):
            for answer in reply or ():
                if isinstance(answer, BilevelError):
                    results[i] = answer
                    replies.pop(i, None)
    return [results[i] for i in range(len(jobs))]


def _answers(calls: list[Call]) -> list:
    """The results of the calls. One that fails has its error in its place."""

    def kind(i: int) -> Hashable:
        return calls[i].function, *(argument.shape for argument in calls[i].arguments)

    answers: list = [None] * len(calls)
    for group in grouped(range(len(calls)), kind):
        columns = zip(*(calls[i].arguments for i in group), strict=True)
        found: Sequence[Arrays | BilevelError]
        try:
            found = list(zip(*calls[group[0]].function(*map(np.array, columns)), strict=True))
        except BilevelError as error:
            # Only the call that is to blame should fail.
            found = [error] if len(group) == 1 else [_answers([calls[i]])[0] for i in group]
        for i, answer in zip(group, found, strict=True):
            answers[i] = answer
    return answers
