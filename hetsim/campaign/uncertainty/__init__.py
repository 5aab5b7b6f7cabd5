"""What a campaign over sampled inputs says: the law of its answer, and which inputs cause the spread."""
