"""Every stage that a SPEC can name. The contract suite tests whatever is listed here."""

from stream_scoring.scorers.adaptive import Adaptive
from stream_scoring.scorers.cole_kripke import ColeKripke, ColeKripkeActiLife
from stream_scoring.scorers.median_cascade import MedianCascade
from stream_scoring.scorers.oakley import Oakley
from stream_scoring.scorers.sadeh import Sadeh, SadehActiLife
from stream_scoring.scorers.webster_rules import WebsterRules
from stream_scoring.stages import Stage
from stream_scoring.wear.choi import Choi
from stream_scoring.wear.nonwear import NonWear

_STAGES: tuple[type[Stage], ...] = (
    Adaptive,
    ColeKripke,
    ColeKripkeActiLife,
    Sadeh,
    SadehActiLife,
    Oakley,
    WebsterRules,
    MedianCascade,
    NonWear,
    Choi,
)

STAGES = {stage.name: stage for stage in _STAGES}
