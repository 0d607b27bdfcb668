"""The equilibrated flux estimator. Start at upper.py, which is the theorem of docs/estimates.md."""
