"""What Crespo's and González's scorers share: a median of counts against a percentile."""

from stream_scoring.operators import Floats, Scores
from stream_scoring.scorers.recursive import Recursive
from stream_scoring.signals.windows import median, or_else

_FINAL, _THRESHOLD, _MINUTES_SEEN = range(3)


class RankOrder(Recursive):
    """`follow` gives the final state (0 is rest), the threshold, and the minutes seen so far."""

    profile_size = 3

    def final(self, windows: Floats, profile: Floats) -> Scores:
        resting = profile[..., _FINAL] == 0
        return Scores(resting, resting)

    def provisional(self, windows: Floats, profile: Floats) -> Scores:
        resting = median(windows) <= or_else(profile[..., _THRESHOLD], 0)
        return Scores(resting, resting, warming_up=~(profile[..., _MINUTES_SEEN] >= 1440))
