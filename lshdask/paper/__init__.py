"""The paper: its tables, estimators, baselines and bounds."""
