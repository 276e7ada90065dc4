"""Robust MPC: plans, their certificates, and terminal sets."""
