"""Encoders: what turns a model into values, branch codes and branch derivatives."""
