"""Reading the RAND HRS longitudinal file and its sister surveys as visits, and writing visits as one."""
