"""Every operator that a SPEC can name. The contract suite tests whatever is listed here.

Each module is imported when it is first asked for, so a command pays only for what it uses.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from pkgutil import resolve_name

from stream_scoring.operators import Operator

_CLASSES = {
    "adaptive": "scorers.adaptive:Adaptive",
    "webster": "scorers.webster:Webster",
    "cole-kripke": "scorers.cole_kripke:ColeKripke",
    "cole-kripke-actilife": "scorers.cole_kripke:ColeKripkeActiLife",
    "sadeh-1989": "scorers.sadeh_1989:Sadeh1989",
    "sadeh": "scorers.sadeh:Sadeh",
    "sadeh-actilife": "scorers.sadeh:SadehActiLife",
    "sadeh-infant": "scorers.sadeh_infant:SadehInfant",
    "sazonov": "scorers.sazonov:Sazonov",
    "sazonov-extended": "scorers.sazonov:SazonovExtended",
    "oakley": "scorers.oakley:Oakley",
    "crespo": "scorers.crespo:Crespo",
    "gonzalez": "scorers.gonzalez:Gonzalez",
    "pires": "scorers.pires:Pires",
    "domingues": "scorers.domingues:Domingues",
    "tilmanne-mlp": "scorers.tilmanne:TilmanneMlp",
    "tilmanne-tree": "scorers.tilmanne:TilmanneTree",
    "lda": "scorers.luedtke:Lda",
    "logistic": "scorers.luedtke:Logistic",
    "svm": "scorers.luedtke:Svm",
    "hmm": "scorers.hmm:Hmm",
    "mean-in-epoch": "scorers.mean_in_epoch:MeanInEpoch",
    "stages": "scorers.sleep_stages:SleepStages",
    "webster-rules": "scorers.webster_rules:WebsterRules",
    "median-cascade": "scorers.median_cascade:MedianCascade",
    "off-wrist": "wear.off_wrist:OffWrist",
    "nonwear": "wear.nonwear:NonWear",
    "choi": "wear.choi:Choi",
}


_imported = cache(resolve_name)


class _Operators(Mapping[str, type[Operator]]):
    def __getitem__(self, name: str) -> type[Operator]:
        operator: type[Operator] = _imported(f"stream_scoring.{_CLASSES[name]}")
        return operator

    def __iter__(self) -> Iterator[str]:
        return iter(_CLASSES)

    def __len__(self) -> int:
        return len(_CLASSES)


OPERATORS: Mapping[str, type[Operator]] = _Operators()
