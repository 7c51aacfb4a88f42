"""Learning noisy patterns by expectation maximisation on SLBP's beliefs (D-SPACE section 3.4)."""
