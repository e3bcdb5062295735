"""The participant's and the operator's page, which a process of their own serves to a browser."""
