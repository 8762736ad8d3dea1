"""The RAND HRS longitudinal file and its sister surveys, to and from visits."""
