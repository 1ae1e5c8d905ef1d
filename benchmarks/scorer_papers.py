"""What the papers report, and the variants that explain the differences from them."""

# Against polysomnography or an observer, then against a diary or an expert's rest periods:
# accuracy (sensitivity/specificity) in percent, and who reports it.
PAPERS = {
    "webster": ("96.0, G 2.1.2", ""),
    "cole-kripke": ("88 (95/65), L table 1", "87.8 (99.6/77.5), L table 4, refitted"),
    "sadeh-1989": ("86 (92/56), L table 1, apnoea", "91.9 (98/86), L table 4, refitted"),
    "sadeh": ("91.2 (95/75), N table 1", "90.4 (90/90), N table 4"),
    "sadeh-infant": ("95.6, G 2.2.2, infants", ""),
    "sazonov": ("75.4 (93/41), N table 1, infants", "91.1 (91/91), N table 4"),
    "sazonov-extended": ("78.7 (95/41), T table 3, infants", ""),
    "crespo": ("", "94.3, N 2.2.1"),
    "gonzalez": ("", "96.7 (97/97), kappa 0.927, G figure 34"),
    "domingues": ("", "96 (98/74), D III, on whole segments"),
    "tilmanne-mlp": ("80.3 (93/51), T table 5, infants", "94.9 (95/95), N table 4"),
    "tilmanne-tree": ("82.1 (92/58), T table 8, infants", "94.4 (95/94), N table 4"),
    "lda": ("", "90.1 (97/85), L table 4"),
    "logistic": ("", "92.0 (91/95), L table 4"),
    "svm": ("", "93.6 (98/90), L table 4"),
    "hmm": ("", "96.2 (97/95), L table 4"),
    "mean-in-epoch": ("", "95.5 (96/95), N table 4"),
}

VARIANTS = (
    "gonzalez:refine=none",
    "gonzalez:refine=paper",
    "gonzalez:refine=none,wear_share=0.1",
    "gonzalez:refine=paper,wear_share=0.1",
    "crespo:alpha=4",
    "sazonov:scale=0.25",
    "cole-kripke-actilife:scale=4",
    "sadeh-infant:scale=3",
    "train webster",
    "train cole-kripke",
    "train sadeh-1989",
    "train sazonov",
    "train sadeh",
    "train sadeh:objective=sesp",
    "train domingues:window=500",
    "train domingues:order=aic",
    "train tilmanne-mlp:features=fisher,windows=search,per_person=false",
    "train sadeh+median-cascade",
)
