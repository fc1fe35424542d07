"""The paper's baselines, for panels in memory."""
