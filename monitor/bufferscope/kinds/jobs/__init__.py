"""A trace with a record for each job."""
