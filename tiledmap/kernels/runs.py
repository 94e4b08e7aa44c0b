"""The likeliest course of an offset that starts and stops along a line, by Viterbi's algorithm."""

from __future__ import annotations

import numpy as np

from .jit import kernel


@kernel
def likeliest_runs(
    evidence: np.ndarray, levels: np.ndarray, jump: float, rent: float, result: np.ndarray
) -> None:
    """Each line is clear, or in a run at one of the `levels`; `result` is (line, position).

    `evidence` is (6, line, position): the offset that the left and the right neighbour suggest and
    the change in it since the last position, and then a weight for each of the three. A misfit
    costs its size times its weight. A run costs `jump` at each end, and `rent` for each position.
    """
    count, length = len(levels), result.shape[1]
    costs, ends = np.empty(count, np.float32), np.empty(count, np.float32)
    goes_on, ended = np.empty((length, count), np.bool_), np.empty(length, np.int64)
    toll, fee = np.float32(jump), np.float32(rent)
    for line in range(len(result)):
        costs[:], clear = toll, np.float32(0)
        for at in range(length):
            left, right, change = (
                evidence[0, line, at],
                evidence[1, line, at],
                evidence[2, line, at],
            )
            to_left, to_right, sharp = (
                evidence[3, line, at],
                evidence[4, line, at],
                evidence[5, line, at],
            )
            turn, can_end = toll - sharp * abs(change), 0
            for k in range(count):
                ends[k] = costs[k] + turn + sharp * abs(change + levels[k])
                begin = clear + turn + sharp * abs(change - levels[k])
                goes_on[at, k] = costs[k] <= begin
                misfit = to_left * abs(left - levels[k]) + to_right * abs(right - levels[k])
                costs[k] = (costs[k] if costs[k] <= begin else begin) + misfit + fee
                can_end += ends[k] < clear
            ended[at] = np.argmin(ends) if can_end else -1
            clear = ends[ended[at]] if can_end else clear
            clear += to_left * abs(left) + to_right * abs(right)
        state = np.argmin(costs) if costs.min() < clear else -1
        for at in range(length - 1, -1, -1):
            result[line, at] = levels[state] if state >= 0 else 0
            state = ended[at] if state < 0 else state if goes_on[at, state] else -1
