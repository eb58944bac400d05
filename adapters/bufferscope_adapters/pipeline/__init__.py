"""Puts records in order, and hands them to each queue's observer."""
