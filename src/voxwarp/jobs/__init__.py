"""One job for each command: a request, a plan and a run. Every front door only fills in the request."""
